//! `holdfast inspect`: a log's commands, or a dump's keys. Neither loads the data.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, IsTerminal, Write};

use serde_json::json;

use super::dataset::{Dataset, Location};
use super::{Failure, time_text};
use crate::number::parse_i64;
use crate::persist::aof::plain::each_command;
use crate::persist::rdb::Record;
use crate::persist::{Item, Origin};
use crate::store::value::ValueRef;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    location: Location,
    /// How many of a dump's keys to list; 0 lists all
    #[arg(long, value_name = "COUNT", default_value_t = 50)]
    top: usize,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let (mut dataset, mut out) = (Dataset::locate(&options.location)?, BufWriter::new(io::stdout().lock()));
    // A bar would garble commands that go to the same terminal.
    dataset.shows_progress = !io::stdout().is_terminal() || matches!(dataset.origin()?, Origin::Dump(_));
    dataset.with_origin(|origin| match origin {
        Origin::Dump(_) => Census::take(&dataset, origin, options.top)?
            .print(options.location.json, &mut out)
            .map_err(Failure::from),
        _ => print_commands(&dataset, origin, options.location.json, &mut out),
    })?;
    Ok(out.flush()?)
}

/// A word as `redis-cli` reads it.
fn quoted(word: &[u8]) -> String {
    let is_plain =
        !word.is_empty() && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte));
    if is_plain { word.escape_ascii().to_string() } else { format!("\"{}\"", word.escape_ascii()) }
}

/// A string if the bytes are UTF-8, or else an array of them.
fn json_bytes(bytes: &[u8]) -> serde_json::Value {
    str::from_utf8(bytes).map_or_else(|_| json!(bytes), |text| json!(text))
}

fn print_commands(
    dataset: &Dataset,
    origin: &Origin,
    as_json: bool,
    out: &mut impl Write,
) -> Result<(), Failure> {
    let (mut db, mut time, mut outcome) = (0, None, Ok(()));
    let pass = dataset.read(origin, |item, _| {
        let (sequence, commands) = match item {
            Item::Frame(frame) => {
                (db, time) = (0, Some(frame.time));
                (Some(frame.sequence), frame.effects)
            }
            Item::Commands { commands, .. } => (None, commands),
            Item::Start => {
                db = 0;
                return Ok(true);
            }
            Item::Record(Record::Aux { name: b"TS", value }) => {
                time = parse_i64(value).map(|seconds| seconds.saturating_mul(1000));
                return Ok(true);
            }
            Item::Record(_) | Item::End => return Ok(true),
        };
        let (time, mut lines) = (time.map(time_text), String::new());
        each_command(commands, |words| {
            let line = match words {
                [name, index] if name.eq_ignore_ascii_case(b"select") => {
                    db = parse_i64(index).unwrap_or(db);
                    return Ok(());
                }
                _ if as_json => {
                    let words: Vec<_> = words.iter().map(|word| json_bytes(word)).collect();
                    json!({ "sequence": sequence, "time": time, "db": db, "command": words }).to_string()
                }
                _ => {
                    let words: Vec<_> = words.iter().map(|word| quoted(word)).collect();
                    let sequence = sequence.map_or("-".into(), |sequence| sequence.to_string());
                    format!("{sequence} {} db{db} {}", time.as_deref().unwrap_or("-"), words.join(" "))
                }
            };
            lines.extend([&line, "\n"]);
            Ok(())
        })?;
        outcome = out.write_all(lines.as_bytes());
        Ok(outcome.is_ok())
    })?;
    outcome?;
    pass.sound()?;
    Ok(())
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// In the file.
    bytes: u64,
    kind: &'static str,
    db: usize,
    name: Vec<u8>,
    deadline: Option<i64>,
}

#[derive(Default)]
struct Census {
    /// The number of keys and their bytes, by type.
    totals: BTreeMap<&'static str, (u64, u64)>,
    largest: Vec<Key>,
}

impl Census {
    fn take(dataset: &Dataset, origin: &Origin, top: usize) -> Result<Self, Failure> {
        let (mut census, mut open) = (Self::default(), None::<(Key, u64)>);
        let top = if top == 0 { usize::MAX } else { top };
        // A key ends where the next item starts.
        let mut close = |open: Option<(Key, u64)>, end: u64| {
            open.into_iter()
                .for_each(|(key, start)| census.add(Key { bytes: end.saturating_sub(start), ..key }, top));
        };
        let pass = dataset.read(origin, |item, position| {
            close(open.take(), position);
            if let Item::Record(Record::Key { db, key, value, deadline, .. }) = item {
                let kind =
                    if let ValueRef::Value(value) = value.as_ref() { value.type_name() } else { "string" };
                open = Some((Key { bytes: 0, kind, db, name: key.into(), deadline }, position));
            }
            Ok(true)
        })?;
        close(open, pass.last_item_end);
        census.trim(top);
        Ok(census)
    }

    fn add(&mut self, key: Key, top: usize) {
        let (keys, bytes) = self.totals.entry(key.kind).or_default();
        (*keys, *bytes) = (*keys + 1, *bytes + key.bytes);
        self.largest.push(key);
        if self.largest.len() / 2 > top {
            self.trim(top);
        }
    }

    fn trim(&mut self, top: usize) {
        self.largest.sort_unstable_by(|a, b| b.cmp(a));
        self.largest.truncate(top);
    }

    fn print(&self, as_json: bool, out: &mut impl Write) -> io::Result<()> {
        if as_json {
            let total = |(kind, (keys, bytes))| (kind, json!({ "keys": keys, "bytes": bytes }));
            let key = |key: &Key| {
                let expires = key.deadline.map(time_text);
                json!({ "key": json_bytes(&key.name), "db": key.db, "type": key.kind, "bytes": key.bytes, "expires": expires })
            };
            let types: BTreeMap<_, _> = self.totals.clone().into_iter().map(total).collect();
            return writeln!(
                out,
                "{:#}",
                json!({ "types": types, "largest": self.largest.iter().map(key).collect::<Vec<_>>() })
            );
        }
        writeln!(out, "{:>12}  {:<6}  keys", "bytes", "type")?;
        for (kind, (keys, bytes)) in &self.totals {
            writeln!(out, "{bytes:>12}  {kind:<6}  {keys}")?;
        }
        writeln!(out, "\n{:>12}  {:<6}  {:<4}  key", "bytes", "type", "db")?;
        for Key { bytes, kind, db, name, deadline } in &self.largest {
            let expiry = deadline.map(|deadline| format!("  (expires {})", time_text(deadline)));
            writeln!(out, "{bytes:>12}  {kind:<6}  {db:<4}  {}{}", quoted(name), expiry.unwrap_or_default())?;
        }
        Ok(())
    }
}
