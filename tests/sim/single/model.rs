//! What the workload's commands mean, on one thread and without any care for speed.
//!
//! A key's first letter fixes its type, so no command meets a wrong one.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::rc::Rc;

use holdfast::internals::resp::Reply;
use holdfast::internals::store::value::{Value, ValueRef};

pub type Words = Vec<String>;

#[derive(Clone, PartialEq, Eq)]
enum Data {
    Text(Vec<u8>),
    List(VecDeque<Vec<u8>>),
    Hash(BTreeMap<Vec<u8>, Vec<u8>>),
}

#[derive(Clone)]
struct Item {
    data: Rc<Data>,
    deadline: Option<i64>,
    /// The position in the history of the last write to it.
    written_at: usize,
}

#[derive(Clone, Default)]
pub struct State(BTreeMap<(usize, Rc<str>), Item>);

impl State {
    /// Takes in a key from the server or from one of its files. Returns whether it was new.
    pub fn add(&mut self, db: usize, key: &[u8], value: ValueRef<'_>, deadline: Option<i64>) -> bool {
        let data = match value {
            ValueRef::Str(bytes) => Data::Text(bytes.into()),
            ValueRef::Value(Value::Text(text)) => Data::Text(text.slice(0..text.len()).into()),
            ValueRef::Value(Value::List(list)) => Data::List(list.iter().map(Into::into).collect()),
            ValueRef::Value(Value::Hash(hash)) => {
                Data::Hash(hash.iter().map(|field| (field.name.into(), field.value.into())).collect())
            }
            ValueRef::Value(other) => panic!("the workload makes no {other:?}"),
        };
        let item = Item { data: data.into(), deadline, written_at: 0 };
        self.0.insert((db, String::from_utf8_lossy(key).into()), item).is_none()
    }

    /// Whether a client could not tell the two apart from `now` on.
    pub fn matches(&self, other: &Self, now: i64) -> bool {
        let [left, right] = [self, other].map(|state| {
            let live = state.0.iter().filter(move |(_, item)| item.deadline.is_none_or(|time| time >= now));
            live.map(|(key, item)| (key, item.deadline, &item.data))
        });
        left.eq(right)
    }
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let brief =
            |bytes: &[u8]| format!("{}({})", bytes[..bytes.len().min(24)].escape_ascii(), bytes.len());
        self.0.iter().try_for_each(|((db, key), item)| {
            let parts: Vec<_> = match &*item.data {
                Data::Text(text) => vec![brief(text)],
                Data::List(list) => list.iter().map(|element| brief(element)).collect(),
                Data::Hash(hash) => hash.iter().map(|(name, value)| brief(name) + &brief(value)).collect(),
            };
            let deadline = item.deadline.map_or(String::new(), |time| format!("@{time}"));
            write!(f, "{db}/{key}={}{deadline} ", parts.join(","))
        })
    }
}

/// One command's view of the state.
pub struct Execution<'a> {
    pub state: &'a mut State,
    pub db: usize,
    pub now: i64,
    /// Where in the history its writes will be.
    pub position: usize,
    /// The latest write whose result it has read.
    pub seen: usize,
    pub reply: Reply,
}

fn number(word: &str) -> usize {
    word.parse().expect("the workload sends numbers")
}

impl Execution<'_> {
    fn take(&mut self, key: &str) -> Option<Item> {
        self.state
            .0
            .remove(&(self.db, key.into()))
            .filter(|item| item.deadline.is_none_or(|time| time >= self.now))
    }

    fn put(&mut self, key: &str, item: Item) {
        self.state.0.insert((self.db, key.into()), Item { written_at: self.position, ..item });
    }

    fn read(&mut self, key: &str) -> Option<Item> {
        let item = self.take(key)?;
        self.seen = self.seen.max(item.written_at);
        self.state.0.insert((self.db, key.into()), item.clone());
        Some(item)
    }

    fn set(&mut self, key: &str, value: &str, deadline: Option<i64>) {
        self.put(key, Item { data: Data::Text(value.into()).into(), deadline, written_at: 0 });
    }

    fn edit<R>(&mut self, key: &str, empty: Data, change: impl FnOnce(&mut Data) -> R) -> R {
        let mut item =
            self.take(key).unwrap_or(Item { data: empty.clone().into(), deadline: None, written_at: 0 });
        let outcome = change(Rc::make_mut(&mut item.data));
        if *item.data != empty {
            self.put(key, item);
        }
        outcome
    }

    fn write_text(&mut self, key: &str, offset: Option<usize>, bytes: &str) {
        let len = self.edit(key, Data::Text(Vec::new()), |data| {
            let Data::Text(text) = data else { unreachable!() };
            let offset = offset.unwrap_or(text.len());
            text.extend_from_slice(&vec![0; (offset + bytes.len()).saturating_sub(text.len())]);
            text[offset..][..bytes.len()].copy_from_slice(bytes.as_bytes());
            text.len()
        });
        self.reply.count(len);
    }

    fn list<R>(&mut self, key: &str, change: impl FnOnce(&mut VecDeque<Vec<u8>>) -> R) -> R {
        self.edit(key, Data::List(VecDeque::new()), |data| match data {
            Data::List(list) => change(list),
            _ => unreachable!(),
        })
    }

    fn hash(&mut self, key: &str, change: impl FnOnce(&mut BTreeMap<Vec<u8>, Vec<u8>>) -> bool) {
        let has_changed = self.edit(key, Data::Hash(BTreeMap::new()), |data| {
            if let Data::Hash(hash) = data { change(hash) } else { unreachable!() }
        });
        self.reply.count(has_changed.into());
    }

    fn get(&mut self, key: &str) {
        match self.read(key).as_ref().map(|item| &*item.data) {
            Some(Data::Text(text)) => self.reply.bulk(text),
            _ => self.reply.null(),
        }
    }

    fn set_deadline(&mut self, key: &str, deadline: Option<i64>) {
        let item = self.read(key).filter(|item| item.deadline.or(deadline).is_some());
        self.reply.count(item.is_some().into());
        item.into_iter().for_each(|item| self.put(key, Item { deadline, ..item }));
    }

    /// Runs a command. Returns false, with nothing done, if it would block.
    pub fn run(&mut self, words: &[String]) -> bool {
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["GET", key] => self.get(key),
            ["MGET", ref keys @ ..] => {
                self.reply.array(keys.len());
                keys.iter().for_each(|key| self.get(key));
            }
            ["EXISTS", key] => {
                let exists = self.read(key).is_some();
                self.reply.count(exists.into());
            }
            ["SET", key, value, "PX", millis] => {
                self.set(key, value, Some(self.now + number(millis) as i64));
                self.reply.ok();
            }
            ["SET" | "MSET", ref pairs @ ..] => {
                pairs.chunks(2).for_each(|pair| self.set(pair[0], pair[1], None));
                self.reply.ok();
            }
            ["APPEND", key, bytes] => self.write_text(key, None, bytes),
            ["SETRANGE", key, offset, bytes] => self.write_text(key, Some(number(offset)), bytes),
            ["DEL", ref keys @ ..] => {
                let count = keys.iter().filter_map(|key| self.take(key)).count();
                self.reply.count(count);
            }
            ["PEXPIRE", key, millis] => self.set_deadline(key, Some(self.now + number(millis) as i64)),
            ["PERSIST", key] => self.set_deadline(key, None),
            ["RENAME", from, to] => match self.take(from) {
                Some(item) => {
                    self.put(to, item);
                    self.reply.ok();
                }
                None => self.reply.error("ERR no such key"),
            },
            ["RPUSH", key, ref elements @ ..] => {
                let len = self.list(key, |list| {
                    list.extend(elements.iter().map(|&element| element.into()));
                    list.len()
                });
                self.reply.count(len);
            }
            ["LPOP", key] => {
                let element = self.list(key, VecDeque::pop_front);
                self.reply.bulk_or_null(element);
            }
            ["LMOVE", from, to, "LEFT", "RIGHT"] => {
                let element = self.list(from, VecDeque::pop_front);
                self.list(to, |list| list.extend(element.clone()));
                self.reply.bulk_or_null(element);
            }
            ["BLPOP", ref keys @ .., "0"] => {
                let Some(key) = keys.iter().find(|key| self.read(key).is_some()) else { return false };
                let element = self.list(key, VecDeque::pop_front).expect("a list is never empty");
                self.reply.bulks(&[key.as_bytes(), &element]);
            }
            ["HSET", key, name, value] => {
                self.hash(key, |hash| hash.insert(name.into(), value.into()).is_none())
            }
            ["HDEL", key, name] => self.hash(key, |hash| hash.remove(name.as_bytes()).is_some()),
            [name @ ("FLUSHALL" | "FLUSHDB"), ..] => {
                self.state.0.retain(|(db, _), _| name == "FLUSHDB" && *db != self.db);
                self.reply.ok();
            }
            ["SWAPDB", "0", "1"] => {
                let items = std::mem::take(&mut self.state.0).into_iter();
                self.state.0 =
                    items.map(|((db, key), item)| ((if db < 2 { 1 - db } else { db }, key), item)).collect();
                self.reply.ok();
            }
            _ => panic!("the model does not know {words:?}"),
        }
        true
    }
}

pub fn is_read(words: &[String]) -> bool {
    matches!(&*words[0], "GET" | "MGET" | "EXISTS")
}
