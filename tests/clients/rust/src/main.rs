//! Uses the `redis` crate as an application would. The argument is `resp2` or `resp3`.

use std::collections::{HashMap, HashSet};
use std::env;
use std::error::Error;

use redis::{Client, Commands, Script};

fn main() -> Result<(), Box<dyn Error>> {
    let protocol = env::args().nth(1).ok_or("name a protocol")?;
    let client = Client::open(format!("{}/?protocol={protocol}", env::var("REDIS_URL")?))?;
    let (mut db, mut other) = (client.get_connection()?, client.get_connection()?);
    let info: String = redis::cmd("CLIENT").arg("INFO").query(&mut db)?;
    assert!(info.contains(&protocol.replace("resp", "resp=")), "{info}");

    let keys: Vec<_> = (0..500).map(|number| format!("key{number}")).collect();
    let mut pipeline = redis::pipe();
    for key in &keys {
        pipeline.set_ex(key, key, 600).ignore().get(key);
    }
    assert_eq!(pipeline.query::<Vec<String>>(&mut db)?, keys);
    let scanned: HashSet<String> = db.scan()?.collect::<Result<_, _>>()?;
    assert_eq!(scanned, keys.into_iter().collect());

    let () = db.hset_multiple("hash", &[("a", 1), ("b", 2)])?;
    let hash: HashMap<String, i64> = db.hgetall("hash")?;
    assert_eq!(hash, HashMap::from([("a".into(), 1), ("b".into(), 2)]));
    let () = db.zadd("sorted", "a", 1.5)?;
    let sorted: Vec<(String, f64)> = db.zrange_withscores("sorted", 0, -1)?;
    assert_eq!(sorted, [("a".into(), 1.5)]);
    assert_eq!(db.incr::<_, _, i64>("hash", 1).unwrap_err().code(), Some("WRONGTYPE"));

    let mut attempts = 0;
    let (count,): (i64,) = redis::transaction(&mut db, &["count"], |db, pipeline| {
        attempts += 1;
        if attempts == 1 {
            let () = other.set("count", 10)?;
        }
        pipeline.incr("count", 1).query(db)
    })?;
    assert_eq!((count, attempts), (11, 2));

    let script = Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
    assert_eq!(script.key("count").arg(4).invoke::<i64>(&mut db)?, 15);

    let mut subscriber = other.as_pubsub();
    subscriber.subscribe("news")?;
    assert_eq!(db.publish::<_, _, i64>("news", "hello")?, 1);
    assert_eq!(subscriber.get_message()?.get_payload::<String>()?, "hello");
    Ok(())
}
