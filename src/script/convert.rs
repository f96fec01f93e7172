//! Replies to Lua values and back, by Redis's rules.

use super::lua::{Lua, TABLE_LEN_MAX, Value};
use super::native::{Kept, truncate};
use crate::number::{parse_f64, parse_i64};
use crate::resp::{Protocol, Reply, before_nul};
use crate::stats::Stats;

/// Marks an error that the statistics have already seen. Redis has the same field.
const COUNTED: &str = "ignore_error_stats_update";
/// How deep the tables that a script returns may nest. Deeper ones become an error in their place.
const DEPTH_MAX: usize = 2000;
/// What converting one level puts on the stack, at most.
const SLOTS_PER_LEVEL: i32 = 6;

/// Pushes `{err = line}`. A line of one word has no code, and gets `ERR`.
pub fn push_error(lua: Lua<'_>, line: &[u8]) {
    let line = before_nul(line);
    let (code, text) =
        memchr::memchr(b' ', line).map_or((&b"ERR"[..], line), |at| (&line[..at], &line[at + 1..]));
    let start = text.iter().take_while(|byte| is_line_end(byte)).count();
    lua.push_tagged(Kept::Err, || lua.push_string([code, b" ", without_line_end(&text[start..])].concat()));
}

pub fn push_counted_error(lua: Lua<'_>, line: &[u8]) {
    push_error(lua, line);
    lua.push_boolean(true);
    lua.set_field(COUNTED);
}

/// Whether the error table on top came from a command.
pub fn is_counted(lua: Lua<'_>) -> bool {
    let is_counted = lua.push_field(COUNTED) == Value::Boolean(true);
    lua.pop(1);
    is_counted
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

fn without_line_end(text: &[u8]) -> &[u8] {
    &text[..text.len() - text.iter().rev().take_while(|byte| is_line_end(byte)).count()]
}

/// Pushes the first reply in `bytes`, and steps past it. `None`, with rubbish on the stack, if Lua cannot hold it.
pub fn push_reply(lua: Lua<'_>, bytes: &mut &[u8]) -> Option<()> {
    let (&marker, rest) = bytes.split_first()?;
    let (line, rest) = rest.split_at(rest.iter().position(|&byte| byte == b'\r')?);
    *bytes = rest.get(2..)?;
    match marker {
        b'$' | b'*' if line == b"-1" => lua.push_boolean(false),
        b'$' => lua.push_string(take_bulk(line, bytes)?),
        b':' => lua.push_number(parse_i64(line)? as f64),
        b'+' => lua.push_tagged(Kept::Ok, || lua.push_string(line)),
        b'-' => push_counted_error(lua, line),
        b'_' => lua.push_nil(),
        b'#' => lua.push_boolean(line == b"t"),
        b',' => lua.push_tagged(Kept::Double, || lua.push_number(parse_f64(line).unwrap_or(f64::NAN))),
        b'(' => lua.push_tagged(Kept::BigNumber, || lua.push_string(line)),
        b'=' => {
            let (format, text) = take_bulk(line, bytes)?.split_at_checked("txt:".len())?;
            lua.push_tagged(Kept::Verbatim, || {
                lua.push_table(0, 0);
                for (name, value) in [("string", text), ("format", &format[..3])] {
                    lua.push_string(value);
                    lua.set_field(name);
                }
            });
        }
        _ => return push_aggregate(lua, marker, parse_i64(line)?.try_into().ok()?, bytes),
    }
    Some(())
}

fn take_bulk<'a>(len: &[u8], bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (bulk, rest) = bytes.split_at_checked(parse_i64(len)?.try_into().ok()?)?;
    *bytes = rest.get(2..)?;
    Some(bulk)
}

fn push_aggregate(lua: Lua<'_>, marker: u8, len: usize, bytes: &mut &[u8]) -> Option<()> {
    if len > TABLE_LEN_MAX || !lua.reserve(2 * SLOTS_PER_LEVEL) {
        return None;
    }
    if matches!(marker, b'*' | b'>') {
        lua.push_table(len, 0);
        return (1..=len as i32)
            .try_for_each(|position| push_reply(lua, bytes).map(|()| lua.set_element(-2, position)));
    }
    let is_set = marker == b'~';
    lua.push_table(0, 0);
    for _ in 0..len {
        push_reply(lua, bytes).filter(|()| lua.get(-1).fault_as_key().is_none())?;
        if is_set {
            lua.push_boolean(true)
        } else {
            push_reply(lua, bytes)?
        }
        lua.store(-3);
    }
    if marker == b'|' {
        // Scripts do not see attributes.
        lua.pop(1);
        return push_reply(lua, bytes);
    }
    lua.push_tagged(if is_set { Kept::Set } else { Kept::Map }, || lua.push_copy(-3));
    lua.replace(-2);
    Some(())
}

/// Writes what a script returns.
pub struct ResultWriter<'a> {
    lua: Lua<'a>,
    out: &'a mut Reply,
    stats: &'a Stats,
    /// The script's own, which decides what its booleans mean.
    protocol: Protocol,
    /// Once the limit is met it drops to nothing, or a table that holds itself twice would never end.
    depth_max: usize,
    pub wrote_error: bool,
}

impl<'a> ResultWriter<'a> {
    pub fn new(lua: Lua<'a>, out: &'a mut Reply, stats: &'a Stats, protocol: Protocol) -> Self {
        Self { lua, out, stats, protocol, depth_max: DEPTH_MAX, wrote_error: false }
    }

    pub fn error(&mut self, line: &[u8], is_counted: bool) {
        if !is_counted {
            self.stats.count_error(line);
        }
        self.out.error(without_line_end(line));
        self.wrote_error = true;
    }

    /// Writes the value on top, and pops it.
    pub fn value(&mut self, depth: usize) {
        match self.lua.get(-1) {
            Value::String(bytes) => self.out.bulk(&*bytes),
            Value::Number(number) => self.out.integer(truncate(number)),
            Value::Boolean(yes) if self.protocol == Protocol::Resp3 => self.out.boolean(yes),
            Value::Boolean(true) => self.out.integer(1),
            Value::Table if depth >= self.depth_max || !self.lua.reserve(SLOTS_PER_LEVEL) => {
                self.depth_max = 0;
                self.error(b"ERR reached lua stack limit", false);
            }
            Value::Table if self.tagged(depth) => {}
            Value::Table => self.array(depth),
            _ => self.out.null(),
        }
        self.lua.pop(1);
    }

    /// Writes the table on top if one of its fields says what it stands for.
    fn tagged(&mut self, depth: usize) -> bool {
        let (lua, table) = (self.lua, self.lua.top());
        [Kept::Err, Kept::Ok, Kept::Double, Kept::BigNumber, Kept::Verbatim, Kept::Map, Kept::Set]
            .into_iter()
            .any(|tag| {
                lua.push_kept(tag);
                lua.look_up(table);
                let is_written = self.field(tag, depth);
                lua.set_top(table);
                is_written
            })
    }

    fn field(&mut self, tag: Kept, depth: usize) -> bool {
        let lua = self.lua;
        match (tag, lua.get(-1)) {
            (Kept::Err, Value::String(line)) => {
                lua.push_copy(-2);
                self.error(before_nul(&line), is_counted(lua));
            }
            (Kept::Ok, Value::String(line)) => self.out.status(before_nul(&line)),
            (Kept::Double, Value::Number(number)) => self.out.double(number),
            (Kept::BigNumber, Value::String(digits)) => {
                let digits = digits.iter().map(|byte| if is_line_end(byte) { b' ' } else { *byte });
                self.out.big_number(&digits.collect::<Vec<_>>());
            }
            (Kept::Verbatim, Value::Table) => {
                let Value::String(format) = lua.push_field("format") else { return false };
                lua.push_copy(-2);
                let Value::String(text) = lua.push_field("string") else { return false };
                self.verbatim(before_nul(&format), &text);
            }
            (Kept::Map, Value::Table) => self.entries(true, depth),
            (Kept::Set, Value::Table) => self.entries(false, depth),
            _ => return false,
        }
        true
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) {
        self.out.verbatim(text);
        if self.out.is_resp3() {
            let start = self.out.bytes.len() - "txt:\r\n".len() - text.len();
            let padded = format.iter().chain(b"   ");
            self.out.bytes[start..start + 3].iter_mut().zip(padded).for_each(|(byte, given)| *byte = *given);
        }
    }

    fn entries(&mut self, with_values: bool, depth: usize) {
        let (lua, header, mut count) = (self.lua, self.out.defer(), 0);
        lua.push_nil();
        while lua.next(-2) {
            lua.push_copy(-2);
            self.value(depth + 1);
            if with_values {
                self.value(depth + 1)
            } else {
                lua.pop(1)
            }
            count += 1;
        }
        self.out.fill(header, |out| if with_values { out.map(count) } else { out.set(count) });
    }

    /// An array ends at its first nil.
    fn array(&mut self, depth: usize) {
        let (lua, header, mut count) = (self.lua, self.out.defer(), 0);
        loop {
            lua.push_element(-1, count + 1);
            if lua.get(-1).is_missing() {
                break;
            }
            self.value(depth + 1);
            count += 1;
        }
        lua.pop(1);
        self.out.fill(header, |out| out.array(count as usize));
    }
}
