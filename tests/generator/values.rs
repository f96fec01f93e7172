//! The random values that templates name. Pools are small, so that commands meet each other's data.

use fastrand::Rng;

/// Each has its own keys. Commands also stray to the keys of other kinds, except the last ones.
const KEY_KINDS: [&str; 9] = ["string", "list", "hash", "set", "zset", "stream", "hll", "geo", "lexset"];
/// Lexical ranges are undefined once scores differ, and the order of places at one distance is too.
const SHELTERED_KINDS: usize = 2;

/// The year 2100, in seconds: no deadline passes during a test.
const FAR_FUTURE: i64 = 4_102_444_800;

#[derive(Default)]
pub struct Values {
    /// The last `DUMP` that the oracle gave.
    pub payload: Vec<u8>,
    /// Under a simulated clock, its Unix milliseconds. Deadlines and timeouts are then near enough to pass.
    pub now: Option<i64>,
    /// The time part of the newest stream ID.
    stream_time: u64,
}

impl Values {
    pub fn draw(&mut self, name: &str, rng: &mut Rng) -> Vec<u8> {
        match name {
            "payload" => self.payload.clone(),
            "value" if rng.u8(..10) == 0 => (0..rng.usize(..40)).map(|_| rng.u8(..)).collect(),
            _ => self.text(name, rng).into_bytes(),
        }
    }

    fn text(&mut self, name: &str, rng: &mut Rng) -> String {
        let usual = rng.u8(..10) > 0;
        if let Some(time) = self.now.filter(|_| usual).and_then(|now| near_time(name, now, rng)) {
            return time;
        }
        let mut one_of =
            |choices: &str| rng.choice(choices.split(',').collect::<Vec<_>>()).unwrap().to_owned();
        match name {
            "timeout" => one_of(if self.now.is_some() { "0.01,0.3,1.5" } else { "0" }),
            "member" => one_of("a,b,c,d,e,0,1,2,-7,"),
            "group" => one_of("g,g,g,h"),
            "consumer" => one_of("ann,bob"),
            "db" => one_of("0,0,1,2"),
            "unit" => one_of("km,km,km,mi,m,ft"),
            "width" => one_of("u1,u4,u8,i5,i8,i16,u63,i64,u64"),
            "pattern" => one_of("*,?,[a-c],[^a]*,*:1,s*,*1*,\\a"),
            "lex" => one_of("-,-,+,+,[a,(a,[c,(d,[,[m5,(1"),
            "count" if usual => one_of("1,1,2,3,5,10"),
            "count" => one_of("0,200"),
            "int" if usual => rng.i64(-300..1000).to_string(),
            "int" => one_of("9223372036854775807,-9223372036854775808,2147483648,-32769,007,+1,-0"),
            "float" | "score" if usual => (f64::from(rng.i32(-8..20)) / 4.0).to_string(),
            "float" => one_of("0.1,-3.3,1e3,5.0e-3,123456789.125,inf,0x10"),
            "score" => one_of("0.1,-3.3,1e3,1e-7,1e21,9007199254740993,inf,-inf,+inf"),
            "bound" if usual => format!("{}{}", one_of(",,("), rng.i32(-2..6)),
            "bound" => one_of("-inf,+inf,(inf,(0.1"),
            "index" if usual => rng.i32(-5..8).to_string(),
            "index" => rng.i32(-300..300).to_string(),
            "offset" => rng.u32(..if usual { 40 } else { 3000 }).to_string(),
            "bit" => format!("{}{}", one_of(",,#"), rng.u8(..40)),
            "serial" => format!("m{}", rng.u16(..5000)),
            "value" if !usual => one_of("x,yz,0123456789").repeat(rng.usize(20..300)),
            "value" => {
                let kind = one_of("member,member,int,float,serial");
                self.text(&kind, rng)
            }
            // Spread so widely that comparing two deadlines never turns on the moment they were set.
            "seconds" if usual => rng.i64(100_000..1_000_000_000).to_string(),
            "millis" if usual => rng.i64(100_000_000..1_000_000_000_000).to_string(),
            "seconds" | "millis" => one_of("0,-5"),
            "at" if usual => (FAR_FUTURE + rng.i64(0..5)).to_string(),
            "at-millis" if usual => (FAR_FUTURE * 1000 + rng.i64(0..5000)).to_string(),
            "at" | "at-millis" => one_of("1000000,1000000000"),
            "longitude" => format!("{:.6}", if usual { 13.0 + rng.f64() } else { rng.f64() * 380.0 - 190.0 }),
            "latitude" => format!("{:.6}", if usual { 38.0 + rng.f64() } else { rng.f64() * 180.0 - 90.0 }),
            "distance" => rng.u32(..if usual { 150 } else { 30_000 }).to_string(),
            "new-id" => {
                self.stream_time += rng.u64(..2);
                format!("{}-{}", self.stream_time, rng.choice(["*", "*", "0", "1"]).unwrap())
            }
            "id" => {
                let sequence = one_of(",-0,-0,-1");
                format!("{}{sequence}", self.stream_time.saturating_sub(rng.u64(..8)))
            }
            "id-bound" => match one_of("-,-,+,+,,(").as_str() {
                end @ ("-" | "+") => end.to_owned(),
                prefix => format!("{prefix}{}", self.text("id", rng)),
            },
            _ => key(name, rng),
        }
    }
}

fn near_time(name: &str, now: i64, rng: &mut Rng) -> Option<String> {
    let millis_max = [10, 300, 4000][rng.usize(..3)];
    let millis = rng.i64(1..millis_max);
    let time = match name {
        "seconds" => 1 + millis / 1000,
        "millis" => millis,
        "at" => 1 + (now + millis) / 1000,
        "at-millis" => now + millis,
        _ => return None,
    };
    Some(time.to_string())
}

fn key(kind: &str, rng: &mut Rng) -> String {
    let (open, sheltered) = KEY_KINDS.split_at(KEY_KINDS.len() - SHELTERED_KINDS);
    assert!(kind == "key" || KEY_KINDS.contains(&kind), "no value is called <{kind}>");
    let strays = kind == "key" || (!sheltered.contains(&kind) && rng.u8(..30) == 0);
    let kind = if strays { rng.choice(open).unwrap() } else { kind };
    format!("{kind}:{}", rng.u8(..3))
}
