//! Reads an RDB record by record.
//!
//! It reports what the file says and judges none of it: expired keys, repeated keys and database numbers
//! are for the caller. Only empty collections, which no server keeps, are passed over.

use std::io::BufRead;

use super::error::{Parsed, Problem, RdbError};
use super::format::{self, VERSION_FIRST_CHECKSUM, VERSION_VALKEY, opcode};
use super::read_value::{ValueReader, module_refusal};
use super::source::Source;
use crate::store::value::{Limits, Value, ValueRef};

#[derive(Debug)]
pub enum Record<'a> {
    Key {
        db: usize,
        key: &'a [u8],
        value: Loaded<'a>,
        /// In Unix milliseconds.
        deadline: Option<i64>,
        idle_seconds: Option<u64>,
        frequency: Option<u8>,
    },
    /// How many keys the file claims to have in a database.
    Size {
        db: usize,
        keys: u64,
    },
    /// The source of a function library.
    Function(&'a [u8]),
    Aux {
        name: &'a [u8],
        value: &'a [u8],
    },
}

#[derive(Debug)]
pub enum Loaded<'a> {
    /// A string of at most one chunk, lent from the reader's buffer.
    Str(&'a [u8]),
    Value(Value),
}

impl Loaded<'_> {
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::Str(bytes) => ValueRef::Str(bytes),
            Self::Value(value) => ValueRef::Value(value),
        }
    }
}

/// What the opcodes ahead of a key say about it.
#[derive(Default)]
struct Attributes {
    deadline: Option<i64>,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

/// A record whose strings are still in the reader's buffers.
enum Found {
    Key(Attributes, Option<Value>),
    Size(u64),
    Function,
    Aux,
    End,
}

pub struct Reader<R> {
    source: Source<R>,
    values: ValueReader,
    name: Vec<u8>,
    db: usize,
    has_ended: bool,
    pub verifies_checksum: bool,
}

impl<R: BufRead> Reader<R> {
    /// Reads the header. `limits` decide which collections are loaded in their packed form.
    pub fn new(input: R, limits: Limits) -> Result<Self, RdbError> {
        let mut source = Source::new(input);
        let version =
            source.array().and_then(parse_header).map_err(|problem| RdbError { offset: 0, problem })?;
        Ok(Self {
            source,
            values: ValueReader::new(version, limits),
            name: Vec::new(),
            db: 0,
            has_ended: false,
            verifies_checksum: true,
        })
    }

    pub fn version(&self) -> u16 {
        self.values.version
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.source.offset()
    }

    /// Once the records have ended, the input stands at the first byte after the RDB.
    pub fn into_inner(self) -> R {
        self.source.into_inner()
    }

    /// The next record, or `None` once the end is reached and the checksum has proved right.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, RdbError> {
        let found = self.find().map_err(|problem| RdbError { offset: self.offset(), problem })?;
        let (name, string) = (&self.name[..], &self.values.string[..]);
        Ok(match found {
            Found::Key(Attributes { deadline, idle_seconds, frequency }, value) => {
                let value = value.map_or(Loaded::Str(string), Loaded::Value);
                Some(Record::Key { db: self.db, key: name, value, deadline, idle_seconds, frequency })
            }
            Found::Size(keys) => Some(Record::Size { db: self.db, keys }),
            Found::Function => Some(Record::Function(string)),
            Found::Aux => Some(Record::Aux { name, value: string }),
            Found::End => None,
        })
    }

    fn find(&mut self) -> Parsed<Found> {
        let mut attributes = Attributes::default();
        while !self.has_ended {
            let source = &mut self.source;
            match source.byte()? {
                opcode::DEADLINE_MS => attributes.deadline = Some(source.time()?),
                opcode::DEADLINE_SECONDS => {
                    attributes.deadline = Some(i64::from(i32::from_le_bytes(source.array()?)) * 1000);
                }
                opcode::IDLE => attributes.idle_seconds = Some(source.length()?),
                opcode::FREQUENCY => attributes.frequency = Some(source.byte()?),
                opcode::SELECT_DB => self.db = usize::try_from(source.length()?).unwrap_or(usize::MAX),
                opcode::RESIZE_DB => {
                    let keys = source.length()?;
                    return self.skip_numbers(1).map(|()| Found::Size(keys));
                }
                opcode::SLOT_INFO => self.skip_numbers(3)?,
                opcode::VALKEY_SLOT_IMPORT if self.values.version >= VERSION_VALKEY => {
                    return Err(Problem::Unsupported("the state of an unfinished slot import"));
                }
                opcode::AUX => {
                    source.string(&mut self.name)?;
                    source.string(&mut self.values.string)?;
                    return Ok(Found::Aux);
                }
                opcode::FUNCTION => return source.string(&mut self.values.string).map(|()| Found::Function),
                opcode::FUNCTION_PRERELEASE => {
                    return Err(Problem::Unsupported("a function from a release candidate of Redis 7.0"));
                }
                opcode::MODULE_AUX => return Err(module_refusal(source.length()?)),
                opcode::EOF => self.finish()?,
                kind => {
                    self.values.admit(kind)?;
                    source.string(&mut self.name)?;
                    let value = self.values.read(source, kind)?;
                    if !value.as_ref().is_some_and(Value::is_empty) {
                        return Ok(Found::Key(attributes, value));
                    }
                    attributes = Attributes::default();
                }
            }
        }
        Ok(Found::End)
    }

    fn skip_numbers(&mut self, count: usize) -> Parsed<()> {
        (0..count).try_for_each(|_| self.source.length().map(drop))
    }

    fn finish(&mut self) -> Parsed<()> {
        let computed = self.source.settle()?;
        if self.version() >= VERSION_FIRST_CHECKSUM {
            let stored = u64::from_le_bytes(self.source.array()?);
            // A server with `rdbchecksum no` stores zero.
            if self.verifies_checksum && stored != 0 && stored != computed {
                return Err(Problem::Checksum { stored, computed });
            }
            self.source.settle()?;
        }
        self.has_ended = true;
        Ok(())
    }
}

fn parse_header(header: [u8; 9]) -> Parsed<u16> {
    let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
    let digits = digits.filter(|digits| digits.iter().all(u8::is_ascii_digit)).ok_or(Problem::Signature)?;
    let version = digits.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0'));
    let fits_magic = header.starts_with(b"VALKEY") == (version >= VERSION_VALKEY);
    if (format::is_readable(version) || format::only_adds_types(version)) && fits_magic {
        Ok(version)
    } else {
        Err(Problem::Version(version))
    }
}
