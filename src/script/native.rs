//! What natives share: checking arguments and raising errors in Lua's words, and filling tables.

use super::heap::Text;
use super::lua::{Lua, Native, REGISTRY, Raised, Returns, Value};

impl Value<'_> {
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Null => "userdata",
            Self::Coroutine => "thread",
        }
    }

    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Absent | Self::Nil)
    }

    /// Why Lua would refuse it as a table's key.
    pub fn fault_as_key(&self) -> Option<&'static str> {
        match self {
            Self::Nil => Some("table index is nil"),
            Self::Number(number) if number.is_nan() => Some("table index is NaN"),
            _ => None,
        }
    }
}

/// What every interpreter keeps in the first elements of its registry.
#[derive(Clone, Copy)]
pub enum Kept {
    /// Maps each read-only table to the one that holds its contents.
    Contents = 1,
    /// The read-only table that scripts know as `_G`.
    Globals,
    /// Its contents while a script runs, and while a library loads.
    ScriptGlobals,
    LoadingGlobals,
    ErrorHandler,
    // The strings of `KEPT_NAMES`, so that a call hashes none of them.
    Keys,
    Argv,
    Err,
    Ok,
    Double,
    BigNumber,
    Verbatim,
    Map,
    Set,
}

const KEPT_NAMES: [&str; 9] =
    ["KEYS", "ARGV", "err", "ok", "double", "big_number", "verbatim_string", "map", "set"];
const _: () = assert!(Kept::Keys as usize + KEPT_NAMES.len() == Kept::Set as usize + 1);

/// A number as C on x86-64 casts it: what does not fit becomes the lowest integer.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

impl<'a> Lua<'a> {
    /// Fills the elements that [`Kept`] names, the tables with empty ones.
    pub fn prepare_registry(self) {
        for position in 1..Kept::Keys as i32 {
            self.push_table(0, 0);
            self.set_element(REGISTRY, position);
        }
        for (position, name) in (Kept::Keys as i32..).zip(KEPT_NAMES) {
            self.push_string(name);
            self.set_element(REGISTRY, position);
        }
    }

    pub fn push_kept(self, kept: Kept) {
        self.push_element(REGISTRY, kept as i32);
    }

    pub fn set_kept(self, kept: Kept) {
        self.set_element(REGISTRY, kept as i32);
    }

    /// Pushes a field of the table on top, and returns it.
    pub fn push_field(self, name: &str) -> Value<'a> {
        self.push_string(name);
        self.look_up(-2);
        self.get(-1)
    }

    /// Pops a value into the table under it.
    pub fn set_field(self, name: &str) {
        self.push_string(name);
        self.insert(-2);
        self.store(-3);
    }

    /// Adds natives to the table on top.
    pub fn set_natives(self, natives: &[(&str, Native)]) {
        for &(name, native) in natives {
            self.push_closure(native, 0);
            self.set_field(name);
        }
    }

    /// Pushes a table whose only field is what `push_value` pushes.
    pub fn push_tagged<R>(self, name: Kept, push_value: impl FnOnce() -> R) -> R {
        self.push_table(0, 1);
        self.push_kept(name);
        let outcome = push_value();
        self.store(-3);
        outcome
    }

    pub fn return_number(self, number: impl Into<f64>) -> Returns {
        self.push_number(number);
        Ok(1)
    }

    pub fn return_string(self, bytes: impl AsRef<[u8]>) -> Returns {
        self.push_string(bytes);
        Ok(1)
    }

    pub fn return_boolean(self, yes: bool) -> Returns {
        self.push_boolean(yes);
        Ok(1)
    }

    /// An error that is this string alone.
    pub fn raise(self, message: impl AsRef<[u8]>) -> Raised {
        self.push_string(message);
        Raised
    }

    /// An error that starts with the caller's place in its script.
    pub fn fail(self, message: impl AsRef<[u8]>) -> Raised {
        self.push_position();
        let text = [self.text(-1).as_deref().unwrap_or_default(), message.as_ref()].concat();
        self.pop(1);
        self.raise(text)
    }

    pub fn bad_argument(self, position: i32, problem: &str) -> Raised {
        let (name, is_method) = self.frame(0).map_or((None, false), |frame| (frame.name, frame.is_method));
        let name = String::from_utf8_lossy(name.as_deref().unwrap_or(b"?"));
        match position - i32::from(is_method) {
            0 if is_method => self.fail(format!("calling '{name}' on bad self ({problem})")),
            position => self.fail(format!("bad argument #{position} to '{name}' ({problem})")),
        }
    }

    pub fn require(self, holds: bool, position: i32, problem: &str) -> Result<(), Raised> {
        if holds { Ok(()) } else { Err(self.bad_argument(position, problem)) }
    }

    pub fn wrong_type(self, position: i32, expected: &str) -> Raised {
        self.bad_argument(position, &format!("{expected} expected, got {}", self.get(position).type_name()))
    }

    pub fn string_argument(self, position: i32) -> Result<Text<'a>, Raised> {
        self.text(position).ok_or_else(|| self.wrong_type(position, "string"))
    }

    pub fn number_argument(self, position: i32) -> Result<f64, Raised> {
        self.number(position).ok_or_else(|| self.wrong_type(position, "number"))
    }

    pub fn integer_argument(self, position: i32) -> Result<i64, Raised> {
        self.number_argument(position).map(truncate)
    }

    pub fn integer_argument_or(self, position: i32, default: i64) -> Result<i64, Raised> {
        if self.get(position).is_missing() { Ok(default) } else { self.integer_argument(position) }
    }

    /// The number of entries and the highest key of the table on top, if its keys are all positive integers.
    pub fn array_extent(self) -> Option<(i32, i32)> {
        let (mut count, mut highest) = (0, 0);
        self.push_nil();
        while self.next(-2) {
            self.pop(1);
            match self.get(-1) {
                Value::Number(key) if key >= 1.0 && f64::from(key as i32) == key => {
                    (count, highest) = (count + 1, highest.max(key as i32));
                }
                _ => {
                    self.pop(1);
                    return None;
                }
            }
        }
        Some((count, highest))
    }
}
