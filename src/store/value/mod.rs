//! The values that a key can hold, other than short strings.
//!
//! - A small collection is one allocation, with its elements in the order that Redis would give them.
//! - A large one is made of shared chunks. Cloning it is O(1), and a write after a clone copies one chunk and
//!   the path to it. No operation on one element costs more as the value grows, beyond O(log n).
//! - A snapshot takes a copy with [`Value::freeze`] and consumes it with the type's `drain_chunk`, which
//!   returns true once nothing is left. A chunk stays, and is counted, until the next call.
//! - A value that is partly drained or released is good for nothing else.

mod blob;
mod element;
mod hash;
mod integers;
mod ledger;
mod limits;
mod list;
mod packed;
mod ranking;
mod rope;
pub mod seeds;
mod set;
mod sorted_set;
pub mod stream;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::fmt;
use std::ops::Range;

pub use element::{Element, LongElement, SHORT_BYTES_MAX};
pub use hash::{Field, Hash};
pub use ledger::Tally;
pub use limits::Limits;
pub use list::{End, List};
pub use set::{Member, Set};
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use text::{Str, Text};

#[derive(Clone)]
pub enum Value {
    Text(Text),
    List(List),
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
    Stream(Box<Stream>),
}

/// Whatever a key holds: a short string, which the keyspace stores inline, or a [`Value`].
#[derive(Clone, Copy, Debug)]
pub enum ValueRef<'a> {
    Str(&'a [u8]),
    Value(&'a Value),
}

// Every key that holds a collection pays for this.
const _: () = assert!(size_of::<Value>() <= 32);

/// Evaluates the same expression for whichever type the value has.
macro_rules! for_any_type {
    ($value:expr, $inner:ident => $body:expr) => {
        match $value {
            Value::Text($inner) => $body,
            Value::List($inner) => $body,
            Value::Hash($inner) => $body,
            Value::Set($inner) => $body,
            Value::SortedSet($inner) => $body,
            Value::Stream($inner) => $body,
        }
    };
}

/// Gives a collection the methods that concern only its chunked form, which is this variant of its `Form`.
macro_rules! large_form {
    ($variant:ident) => {
        pub fn is_large(&self) -> bool {
            matches!(self.0, Form::$variant(_))
        }

        pub(super) fn freeze(&mut self, tally: &super::Tally) -> Self {
            let Form::$variant(large) = &mut self.0 else { return self.clone() };
            Self(Form::$variant(Box::new(large.freeze(tally))))
        }

        pub(super) fn disown(&mut self) {
            if let Form::$variant(large) = &mut self.0 {
                large.disown();
            }
        }

        pub(super) fn displaced_bytes(&self) -> usize {
            if let Form::$variant(large) = &self.0 { large.displaced_bytes() } else { 0 }
        }

        pub(super) fn release_some(&mut self) -> bool {
            if let Form::$variant(large) = &mut self.0 { large.release_some() } else { true }
        }
    };
}
use large_form;

impl Value {
    /// The name that `TYPE` gives.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Text(_) => "string",
            Self::List(_) => "list",
            Self::Hash(_) => "hash",
            Self::Set(_) => "set",
            Self::SortedSet(_) => "zset",
            Self::Stream(_) => "stream",
        }
    }

    /// The name that `OBJECT ENCODING` gives: that of the Redis encoding which plays the same part.
    pub fn encoding(&self) -> &'static str {
        match self {
            Self::Text(_) => "raw",
            Self::List(list) => list.encoding(),
            Self::Hash(hash) => hash.encoding(),
            Self::Set(set) => set.encoding(),
            Self::SortedSet(set) => set.encoding(),
            Self::Stream(_) => "stream",
        }
    }

    /// Whether this is a collection whose key must go because it has no element left.
    pub fn is_empty(&self) -> bool {
        match self {
            Self::Text(_) | Self::Stream(_) => false,
            Self::List(list) => list.is_empty(),
            Self::Hash(hash) => hash.is_empty(),
            Self::Set(set) => set.is_empty(),
            Self::SortedSet(set) => set.is_empty(),
        }
    }

    /// Whether the value is in its chunked form.
    pub fn is_large(&self) -> bool {
        match self {
            Self::Text(_) => true,
            Self::List(list) => list.is_large(),
            Self::Hash(hash) => hash.is_large(),
            Self::Set(set) => set.is_large(),
            Self::SortedSet(set) => set.is_large(),
            Self::Stream(stream) => stream.is_large(),
        }
    }

    /// Bytes in use: exact for small values, estimated from a few chunks for large ones.
    pub fn memory_usage(&self) -> usize {
        size_of::<Self>() + for_any_type!(self, value => value.heap_bytes())
    }

    /// A clone. If the value is large, what later writes take from under the clone is added to `tally`.
    pub fn freeze(&mut self, tally: &Tally) -> Self {
        for_any_type!(self, value => value.freeze(tally).into())
    }

    /// For a value that leaves its key: all of its frozen copy now counts as displaced.
    pub fn disown(&mut self) {
        for_any_type!(self, value => value.disown());
    }

    /// On a frozen copy, roughly how many bytes it alone keeps alive because the live value was written.
    pub fn displaced_bytes(&self) -> usize {
        for_any_type!(self, value => value.displaced_bytes())
    }

    /// Frees a bounded piece of a value that is being discarded; true when dropping the rest is cheap.
    pub fn release_some(&mut self) -> bool {
        for_any_type!(self, value => value.release_some())
    }

    /// The soonest deadline of any hash field, in Unix milliseconds.
    #[inline]
    pub fn next_field_deadline(&self) -> Option<i64> {
        Hash::of(self)?.next_deadline()
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = for_any_type!(self, value => value.len().to_string());
        write!(f, "{} ({}) of {len}", self.type_name(), self.encoding())
    }
}

/// One of the types that a [`Value`] can be.
pub trait Typed {
    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

macro_rules! impl_typed {
    ($($name:ident),*) => {$(
        impl Typed for $name {
            #[inline]
            fn of(value: &Value) -> Option<&Self> {
                if let Value::$name(inner) = value { Some(inner) } else { None }
            }

            #[inline]
            fn of_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$name(inner) = value { Some(inner) } else { None }
            }
        }

        impl From<$name> for Value {
            fn from(inner: $name) -> Self {
                Self::$name(inner.into())
            }
        }
    )*};
}

impl_typed!(Text, List, Hash, Set, SortedSet, Stream);

/// The part of `range` below `len`.
fn clamp(range: Range<usize>, len: usize) -> Range<usize> {
    let end = range.end.min(len);
    range.start.min(end)..end
}
