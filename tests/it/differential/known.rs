//! Every allowance that the comparison makes: for what Redis 7.4, which Holdfast follows, leaves open or gets
//! wrong, and for its known differences from an oracle as old as 7.0.

use super::compare::children;
use super::has_word;
use crate::support::{Client, Reply};

/// Names of commands, a test of their words, and the reason.
type Form = (&'static str, fn(&[Vec<u8>]) -> bool, &'static str);

/// Never sent.
const UNDEFINED_FORMS: &[Form] = &[
    ("HSCAN SSCAN ZSCAN", |words| !is_whole_scan(words), "a page depends on the table's layout"),
    ("ZADD", mixes_scores_of_a_lexical_set, "lexical ranges are undefined once scores differ"),
    (
        "ZRANGE ZRANGESTORE ZLEXCOUNT ZRANGEBYLEX ZREVRANGEBYLEX ZREMRANGEBYLEX",
        |words| has_lexical_bound(words) && !words.iter().any(|word| word.starts_with(b"lexset:")),
        "lexical ranges are undefined once scores differ",
    ),
    ("RESTORE", |words| has_word(words, "9223372036854775807"), "in 7.4.1 the deadline overflows"),
    (
        "SORT",
        |words| word_after(words, "BY").is_some_and(|by| !by.contains(&b'*')) && !has_word(words, "STORE"),
        "a set has no order of its own",
    ),
    ("LSET", |words| words.get(2).is_some_and(|index| index.len() > 9), "7.4.1 cuts the index to 32 bits"),
    (
        "ZRANGE ZRANGESTORE ZRANGEBYSCORE ZREVRANGEBYSCORE ZRANGEBYLEX ZREVRANGEBYLEX",
        |words| word_after(words, "LIMIT").is_some_and(|offset| offset.starts_with(b"-")),
        "in 7.4.1 the result of a negative offset depends on the encoding",
    ),
];

/// Not sent to an older oracle.
const NEWER_FORMS: &[Form] = &[
    ("HEXPIRE HPEXPIRE HEXPIREAT HPEXPIREAT HPERSIST", |_| true, "new in 7.4"),
    ("HTTL HPTTL HEXPIRETIME HPEXPIRETIME", |_| true, "new in 7.4"),
    ("HSCAN SSCAN ZSCAN", |words| has_word(words, "NOVALUES"), "new in 7.4"),
    ("XREAD XREADGROUP", |words| has_word(words, "+"), "new in 7.4"),
    ("ZRANK ZREVRANK", |words| words.len() > 3, "WITHSCORE is new"),
    ("XSETID", |_| true, "it now refuses an ID below the greatest deleted one"),
    ("LREM", |words| has_word(words, "-9223372036854775808"), "the least integer is no longer a count"),
];

/// Errors that an older oracle does not give, with no effect on the data: commands, our error, and the reason.
const NEWER_ERRORS: &[(&str, &str, &str)] = &[
    ("BITCOUNT BITPOS", "ERR ", "arguments are now checked before the key"),
    ("LPOS", "ERR value is out of range", "the least integer is no longer a rank"),
    ("XREAD XREADGROUP", "ERR Unbalanced", "reworded"),
    (
        "BLPOP BRPOP BLMOVE BRPOPLPUSH BLMPOP BZPOPMIN BZPOPMAX BZMPOP",
        "ERR timeout is out of range",
        "reworded",
    ),
];

/// These now create their consumer even when they deliver nothing. Each has the group and consumer third and fourth.
const CREATE_THEIR_CONSUMER: &str = "XREADGROUP XCLAIM XAUTOCLAIM";

/// Fields of `XINFO` that an older oracle lacks.
const NEWER_FIELDS: &[&str] = &["inactive", "active-time"];

/// What to allow for, given the oracle's version.
#[derive(Clone, Copy)]
pub struct Allowances {
    oracle_is_older: bool,
}

impl Allowances {
    pub fn for_oracle(oracle: &mut Client) -> Self {
        let version: Vec<u32> =
            oracle.info("redis_version").split('.').map(|part| part.parse().unwrap()).collect();
        Self { oracle_is_older: version < vec![7, 4] }
    }

    pub fn skips(self, name: &str, words: &[Vec<u8>]) -> bool {
        let applies = |(names, test, _): &Form| is_among(name, names) && test(words);
        UNDEFINED_FORMS.iter().any(applies) || (self.oracle_is_older && NEWER_FORMS.iter().any(applies))
    }

    /// After these even a stock replica differs from its stock primary. 7.4.1 sends `HINCRBYFLOAT` as `HSET`, which
    /// drops the field's deadline, and a `BITFIELD` that only fails may pad its string without sending anything.
    pub fn is_replicated_wrongly(self, name: &str, words: &[Vec<u8>]) -> bool {
        (name == "HINCRBYFLOAT" && !self.oracle_is_older) || (name == "BITFIELD" && has_word(words, "FAIL"))
    }

    pub fn excuses(self, name: &str, ours: &Reply) -> bool {
        let applies = |(names, start, _): &(&str, &str, &str)| {
            is_among(name, names) && matches!(ours, Reply::Error(error) if error.starts_with(start))
        };
        self.oracle_is_older && NEWER_ERRORS.iter().any(applies)
    }

    /// Runs on both servers before a command, so that the oracle's quirks do not show in it.
    pub fn prepare(self, name: &str, words: &[Vec<u8>], db: &mut Client) {
        if is_among(name, "SORT SORT_RO") {
            // Redis checks `errno` without clearing it, so an earlier overflow fails a sort. Reading a score clears it.
            db.expect("ZADD absent XX 0.5 member", ":0");
        }
        if let [_, _, group, consumer, ..] = words
            && self.oracle_is_older
            && is_among(name, CREATE_THEIR_CONSUMER)
        {
            // Any word may be a stream's name.
            for stream in words {
                db.call(&[b"XGROUP", &b"CREATECONSUMER"[..], stream, group, consumer]);
            }
        }
    }

    /// Before 7.2 a double had 17 digits, not the fewest that read back exactly. In `ZSCAN` of a large set it still has.
    /// Whether a score keeps the sign of zero depends on the set's encoding.
    pub fn same_number(self, name: &str, ours: &[u8], theirs: &[u8]) -> bool {
        let zeros = name.contains('Z') && matches!((ours, theirs), (b"0", b"-0") | (b"-0", b"0"));
        let number = |text| str::from_utf8(text).ok()?.parse::<f64>().ok();
        let has_17_digits = self.oracle_is_older || name == "ZSCAN";
        zeros || (has_17_digits && number(ours).is_some() && number(ours) == number(theirs))
    }

    pub fn drop_newer_fields(self, reply: &mut Reply) {
        let is_newer =
            |field: &Reply| matches!(field, Reply::Bulk(_)) && NEWER_FIELDS.contains(&field.text().as_str());
        match reply {
            _ if !self.oracle_is_older => return,
            Reply::Map(pairs) => pairs.retain(|(field, _)| !is_newer(field)),
            Reply::Array(items) => {
                *items = items.chunks(2).filter(|pair| !is_newer(&pair[0])).flatten().cloned().collect();
            }
            _ => {}
        }
        children(reply).into_iter().for_each(|child| self.drop_newer_fields(child));
    }
}

fn is_among(name: &str, names: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}

fn word_after<'a>(words: &'a [Vec<u8>], option: &str) -> Option<&'a [u8]> {
    words.windows(2).find(|pair| pair[0].eq_ignore_ascii_case(option.as_bytes())).map(|pair| &pair[1][..])
}

fn is_whole_scan(words: &[Vec<u8>]) -> bool {
    words.get(2).is_some_and(|cursor| cursor == b"0") && word_after(words, "COUNT") == Some(b"100000")
}

fn has_lexical_bound(words: &[Vec<u8>]) -> bool {
    words.iter().any(|word| matches!(word[..], [b'-' | b'+'] | [b'[', ..])) || has_word(words, "BYLEX")
}

fn mixes_scores_of_a_lexical_set(words: &[Vec<u8>]) -> bool {
    words.get(1).is_some_and(|key| key.starts_with(b"lexset:"))
        && words.iter().skip(2).step_by(2).any(|score| score != b"0")
}
