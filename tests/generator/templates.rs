//! The commands to generate, by family, in the notation of `grammar`.

pub const FAMILIES: &[&[&str]] =
    &[STRINGS, BITS, LISTS, HASHES, FIELD_EXPIRY, SETS, SORTED_SETS, GEO, HYPERLOGLOGS, STREAMS, KEYS];

/// Drawn seldom, since they empty the data set or make it large.
pub const RARE: &[&str] = &[
    "FLUSHALL [SYNC|ASYNC]",
    "FLUSHDB [SYNC|ASYNC]",
    "SWAPDB <db> <db>",
    "SELECT <db>",
    "SELECT 0",
    "SELECT 0",
    "(LPUSH|RPUSH) <list> <serial>*",
    "HSET <hash> (<serial> <value>)*",
    "SADD <set> <serial>*",
    "SADD <set> <int>*",
    "ZADD <zset> (<score> <serial>)*",
    "ZADD <lexset> (0 <serial>)*",
    "PFADD <hll> (<serial> <serial> <serial> <serial>)*",
];

/// Write commands that this test cannot compare, and why.
pub const NOT_GENERATED: &[(&str, &str)] = &[
    ("migrate", "needs a second server"),
    ("pfdebug", "shows internals"),
    ("restore-asking", "is RESTORE under another name"),
    ("function", "changes libraries, not keys"),
];

const STRINGS: &[&str] = &[
    "SET <string> <value>",
    "SET <string> <int>",
    "SET <string> <value> [NX|XX] [GET] [EX <seconds>|PX <millis>|EXAT <at>|PXAT <at-millis>|KEEPTTL]",
    "SET <string> <value> (NX|XX|GET|KEEPTTL|EX <seconds>|PXAT <at-millis>)+",
    "(SETNX|GETSET|APPEND) <string> <value>",
    "SETEX <string> <seconds> <value>",
    "PSETEX <string> <millis> <value>",
    "(MSET|MSETNX) (<string> <value>)+",
    "(GET|GETDEL|STRLEN|INCR|DECR) <string>",
    "GETEX <string> [EX <seconds>|PX <millis>|EXAT <at>|PXAT <at-millis>|PERSIST]",
    "MGET <key>+",
    "(INCRBY|DECRBY) <string> <int>",
    "INCRBYFLOAT <string> <float>",
    "(GETRANGE|SUBSTR) <string> <index> <index>",
    "SETRANGE <string> <offset> <value>",
    "LCS <string> <string> [LEN|IDX [MINMATCHLEN <count>] [WITHMATCHLEN]]",
];

const BITS: &[&str] = &[
    "SETBIT <string> <offset> (0|1)",
    "GETBIT <string> <offset>",
    "BITCOUNT <string> [<index> <index> [BYTE|BIT]]",
    "BITPOS <string> (0|1) [<index> [<index> [BYTE|BIT]]]",
    "BITOP (AND|OR|XOR|NOT) <string> <string>+",
    "BITFIELD <string> (GET <width> <bit>|SET <width> <bit> <int>|INCRBY <width> <bit> <int>|OVERFLOW (WRAP|SAT|FAIL))+",
    "BITFIELD_RO <string> (GET <width> <bit>)+",
];

const LISTS: &[&str] = &[
    "(LPUSH|RPUSH) <list> <member>+",
    "(LPUSH|RPUSH|LPUSHX|RPUSHX) <list> <value>+",
    "(LPUSH|RPUSH) <list> <int>+",
    "(LPOP|RPOP) <list> [<count>]",
    "LLEN <list>",
    "LINDEX <list> <index>",
    "LSET <list> <index> <value>",
    "(LRANGE|LRANGE|LTRIM) <list> <index> <index>",
    "LINSERT <list> (BEFORE|AFTER) <member> <value>",
    "LREM <list> <index> <member>",
    "LPOS <list> <member> [RANK <index>] [COUNT <count>] [MAXLEN <count>]",
    "(RPOPLPUSH <list> <list>|LMOVE <list> <list> (LEFT|RIGHT) (LEFT|RIGHT))",
    "(BRPOPLPUSH <list> <list>|BLMOVE <list> <list> (LEFT|RIGHT) (LEFT|RIGHT)) <timeout>",
    "(LMPOP|BLMPOP <timeout>) #<list> (LEFT|RIGHT) [COUNT <count>]",
    "(BLPOP|BRPOP) <list>+ <timeout>",
];

const HASHES: &[&str] = &[
    "(HSET|HMSET) <hash> (<member> <value>)+",
    "HSET <hash> (<member> <int>)+",
    "HSETNX <hash> <member> <value>",
    "(HGET|HEXISTS|HSTRLEN) <hash> <member>",
    "(HMGET|HDEL) <hash> <member>+",
    "(HLEN|HKEYS|HVALS|HGETALL) <hash>",
    "HINCRBY <hash> <member> <int>",
    "HINCRBYFLOAT <hash> <member> <float>",
    "HRANDFIELD <hash> [<index> [WITHVALUES]]",
    "HSCAN <hash> 0 [MATCH <pattern>] COUNT 100000 [NOVALUES]",
];

const FIELD_EXPIRY: &[&str] = &[
    "(HEXPIRE <hash> <seconds>|HPEXPIRE <hash> <millis>) [NX|XX|GT|LT] FIELDS #<member>",
    "(HEXPIREAT <hash> <at>|HPEXPIREAT <hash> <at-millis>) [NX|XX|GT|LT] FIELDS #<member>",
    "(HTTL|HPTTL|HEXPIRETIME|HPEXPIRETIME) <hash> FIELDS #<member>",
    "HPERSIST <hash> FIELDS #<member>",
];

const SETS: &[&str] = &[
    "SADD <set> <member>+",
    "SADD <set> <member>+",
    "SADD <set> (<int>|<value>)+",
    "(SREM|SMISMEMBER) <set> <member>+",
    "SISMEMBER <set> <member>",
    "(SCARD|SMEMBERS) <set>",
    "SMOVE <set> <set> <member>",
    "SPOP <set> [<count>]",
    "SRANDMEMBER <set> [<index>]",
    "(SINTER|SUNION|SDIFF) <set>+",
    "(SINTERSTORE|SUNIONSTORE|SDIFFSTORE) <set> <set>+",
    "SINTERCARD #<set> [LIMIT <count>]",
    "SSCAN <set> 0 [MATCH <pattern>] COUNT 100000",
];

const SORTED_SETS: &[&str] = &[
    "ZADD <zset> (<score> <member>)+",
    "ZADD <zset> (<score> <member>)+",
    "ZADD <zset> [NX|XX] [GT|LT] [CH] [INCR] (<score> <value>)+",
    "ZADD <zset> [NX|XX] [GT|LT] [CH] [INCR] <score> <member>",
    "ZADD <lexset> (0 <member>)+",
    "ZINCRBY <zset> <score> <member>",
    "(ZREM|ZMSCORE) <zset> <member>+",
    "(ZCARD <zset>|ZSCORE <zset> <member>)",
    "(ZRANK|ZREVRANK) <zset> <member> [WITHSCORE]",
    "(ZCOUNT|ZREMRANGEBYSCORE) <zset> <bound> <bound>",
    "(ZLEXCOUNT|ZREMRANGEBYLEX) <lexset> <lex> <lex>",
    "ZREMRANGEBYRANK <zset> <index> <index>",
    "(ZRANGE|ZREVRANGE) <zset> <index> <index> [REV] [WITHSCORES]",
    "ZRANGE <zset> <bound> <bound> BYSCORE [REV] [LIMIT <index> <index>] [WITHSCORES]",
    "ZRANGE <lexset> <lex> <lex> BYLEX [REV] [LIMIT <index> <index>]",
    "(ZRANGEBYSCORE|ZREVRANGEBYSCORE) <zset> <bound> <bound> [WITHSCORES] [LIMIT <index> <index>]",
    "(ZRANGEBYLEX|ZREVRANGEBYLEX) <lexset> <lex> <lex> [LIMIT <index> <index>]",
    "ZRANGESTORE <zset> <zset> (<index> <index>|<bound> <bound> BYSCORE [LIMIT <index> <index>]) [REV]",
    "ZRANGESTORE <zset> <lexset> <lex> <lex> BYLEX [REV]",
    "(ZPOPMIN|ZPOPMAX) <zset> [<count>]",
    "(BZPOPMIN|BZPOPMAX) <zset>+ <timeout>",
    "(ZMPOP|BZMPOP <timeout>) #<zset> (MIN|MAX) [COUNT <count>]",
    "ZRANDMEMBER <zset> [<index> [WITHSCORES]]",
    "(ZUNION|ZINTER) 2 <zset> (<zset>|<set>) [WEIGHTS <score> <score>] [AGGREGATE (SUM|MIN|MAX)] [WITHSCORES]",
    "(ZUNIONSTORE|ZINTERSTORE) <zset> 2 (<zset>|<set>) <zset> [WEIGHTS <score> <score>] [AGGREGATE (SUM|MIN|MAX)]",
    "(ZUNIONSTORE|ZINTERSTORE|ZDIFFSTORE) <zset> #<zset>",
    "ZDIFF #(<zset>|<set>) [WITHSCORES]",
    "ZINTERCARD #<zset> [LIMIT <count>]",
    "ZSCAN <zset> 0 [MATCH <pattern>] COUNT 100000",
];

const GEO: &[&str] = &[
    "GEOADD <geo> (<longitude> <latitude> <member>)+",
    "GEOADD <geo> [NX|XX] [CH] (<longitude> <latitude> <member>)+",
    "(GEOPOS|GEOHASH) <geo> <member>+",
    "GEODIST <geo> <member> <member> [<unit>]",
    "GEOSEARCH <geo> (FROMMEMBER <member>|FROMLONLAT <longitude> <latitude>) \
     (BYRADIUS <distance>|BYBOX <distance> <distance>) <unit> (ASC|DESC) [COUNT <count>] [WITHCOORD] [WITHDIST] [WITHHASH]",
    "GEOSEARCHSTORE <geo> <geo> FROMLONLAT <longitude> <latitude> BYRADIUS <distance> <unit> [ASC COUNT <count>]",
    "GEOSEARCHSTORE <zset> <geo> FROMMEMBER <member> BYBOX <distance> <distance> <unit> [STOREDIST]",
    "(GEORADIUS|GEORADIUS_RO) <geo> <longitude> <latitude> <distance> <unit> ASC [WITHDIST|STORE <geo>]",
    "(GEORADIUSBYMEMBER|GEORADIUSBYMEMBER_RO) <geo> <member> <distance> <unit> DESC [WITHCOORD|STOREDIST <zset>]",
];

const HYPERLOGLOGS: &[&str] =
    &["PFADD <hll> [(<member>|<serial>)+]", "PFCOUNT <hll>+", "PFMERGE <hll> [<hll>+]"];

const STREAMS: &[&str] = &[
    "XADD <stream> <new-id> (<member> <value>)+",
    "XADD <stream> <new-id> f <member>",
    "XADD <stream> [NOMKSTREAM] [MAXLEN [=] <count>|MINID <id>] <new-id> f <value>",
    "XLEN <stream>",
    "(XRANGE|XREVRANGE) <stream> <id-bound> <id-bound> [COUNT <count>]",
    "XDEL <stream> <id>+",
    "XTRIM <stream> (MAXLEN [=] <count>|MINID <id>)",
    "XSETID <stream> <id> [ENTRIESADDED <offset>] [MAXDELETEDID <id>]",
    "XREAD [COUNT <count>] STREAMS (<stream> (<id>|0|$|+)|<stream> <stream> <id> 0)",
    "XGROUP CREATE <stream> <group> (0|0|$|<id>) [MKSTREAM] [ENTRIESREAD <count>]",
    "XGROUP (SETID <stream> <group> (0|$|<id>) [ENTRIESREAD <count>]|DESTROY <stream> <group>)",
    "XGROUP (CREATECONSUMER|DELCONSUMER) <stream> <group> <consumer>",
    "XREADGROUP GROUP <group> <consumer> [COUNT <count>] STREAMS <stream> >",
    "XREADGROUP GROUP <group> <consumer> [COUNT <count>] [NOACK] STREAMS (<stream> (>|0|<id>)|<stream> <stream> > >)",
    "XACK <stream> <group> <id>+",
    "XPENDING <stream> <group> [<id-bound> <id-bound> <count> [<consumer>]]",
    "XCLAIM <stream> <group> <consumer> (0|999999999) <id>+ [RETRYCOUNT <count>] [FORCE] [JUSTID] [LASTID <id>]",
    "XAUTOCLAIM <stream> <group> <consumer> (0|999999999) <id-bound> [COUNT <count>] [JUSTID]",
    "XINFO (STREAM <stream> [FULL [COUNT <count>]]|GROUPS <stream>|CONSUMERS <stream> <group>)",
];

const KEYS: &[&str] = &[
    "(DEL|UNLINK) <key>+",
    "(EXISTS|TOUCH) <key>+",
    "(TYPE|DUMP|PERSIST) <key>",
    "(TTL|PTTL|EXPIRETIME|PEXPIRETIME) <key>",
    "(EXPIRE <key> <seconds>|PEXPIRE <key> <millis>) [(NX|XX|GT|LT)+]",
    "(EXPIREAT <key> <at>|PEXPIREAT <key> <at-millis>) [NX|XX|GT|LT]",
    "(RENAME|RENAMENX) (<list> <list>|<hash> <hash>|<stream> <stream>|<key> <key>)",
    "COPY (<set> <set>|<zset> <zset>|<hash> <hash>|<stream> <stream>|<key> <key>) [DB <db>] [REPLACE]",
    "MOVE <key> <db>",
    "RESTORE <key> (0|<millis>) <payload> [REPLACE] [IDLETIME <count>]",
    "RESTORE <key> <at-millis> <payload> ABSTTL [REPLACE]",
    "(RANDOMKEY|KEYS <pattern>)",
    "(SORT|SORT_RO) (<list>|<set>|<zset>) [LIMIT <index> <index>] [ASC|DESC] [ALPHA] [(GET (#|string:*|hash:*->a))+]",
    "SORT (<list>|<set>|<zset>) [ALPHA|BY (nosort|string:*|hash:*->a)] [DESC] [GET (string:*|hash:*->a)] STORE <list>",
];
