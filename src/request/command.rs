//! The facts about a command. Arity checks, routing, permissions and `COMMAND` all read the same ones.

use super::args::Args;
use super::error::CommandError;
use crate::number::parse_i64;

pub type Outcome = Result<(), CommandError>;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        // Redis's flags, which `COMMAND INFO` shows.
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const FAST = 1 << 11;
        const NO_AUTH = 1 << 12;
        const NO_MULTI = 1 << 13;
        const ALLOW_BUSY = 1 << 14;

        /// Not a write command, yet it can change data: `EVAL`, `PFCOUNT`.
        const MAY_WRITE = 1 << 16;
        /// It can give a blocked client what it waits for, by adding to or creating a list, sorted set or stream.
        const WAKES = 1 << 17;
        /// It needs every shard and the push registry. Without this a command may touch only the keys that its row finds.
        const ALL_SHARDS = 1 << 18;
        /// It needs the push registry.
        const PUSHES = 1 << 19;
        /// It needs the shards of the client's watched keys and queued commands.
        const TRANSACTION = 1 << 20;
        /// Inside `MULTI` it runs at once.
        const NOT_QUEUED = 1 << 21;
        /// A subscribed RESP2 client may send it.
        const SUBSCRIBER = 1 << 22;
        /// In ACL's `@dangerous` although it is not `ADMIN`.
        const DANGEROUS = 1 << 23;
        /// It waits for a file or for another server, and only its own client waits with it.
        const ANSWERS_LATER = 1 << 24;
    }
}

bitflags::bitflags! {
    /// What a command does with a key, as far as permissions go. Empty: it sees only metadata.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u8 {
        const READ = 1;
        const WRITE = 2;
        const READ_WRITE = 3;
    }
}

/// A command's family: its group in `COMMAND DOCS`, and one of its ACL categories.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Generic,
    String,
    List,
    Set,
    SortedSet,
    Hash,
    PubSub,
    Transactions,
    Connection,
    Server,
    Cluster,
    Scripting,
    HyperLogLog,
    Geo,
    Stream,
    Bitmap,
}

/// Passes the index of each key to the visitor. Returns false if the words are too malformed to tell.
type FindKeys = fn(Args<'_>, &mut dyn FnMut(usize, Access)) -> bool;

/// Where some of a command's keys are among its words.
#[derive(Clone, Copy)]
pub enum Keys {
    At(usize, Access),
    /// First, last (negative counts from the end) and step.
    Range(usize, isize, usize, Access),
    /// The word at this index counts the keys that follow it.
    Counted(usize, Access),
    Custom(FindKeys),
}

impl Keys {
    // The usual cases: one key, or nothing but keys.
    pub const NONE: &[Self] = &[];
    pub const INSPECT: &[Self] = &[Self::At(1, Access::empty())];
    pub const READ: &[Self] = &[Self::At(1, Access::READ)];
    pub const WRITE: &[Self] = &[Self::At(1, Access::WRITE)];
    pub const READ_WRITE: &[Self] = &[Self::At(1, Access::READ_WRITE)];
    pub const READ_ALL: &[Self] = &[Self::Range(1, -1, 1, Access::READ)];

    fn find(self, args: Args<'_>, visit: &mut dyn FnMut(usize, Access)) -> bool {
        let (first, last, step, access) = match self {
            Self::At(index, access) => (index, index, 1, access),
            Self::Range(first, last, step, access) => {
                (first, usize::try_from(last).unwrap_or(args.len().saturating_add_signed(last)), step, access)
            }
            Self::Counted(index, access) => {
                let count = args.get(index).and_then(|word| parse_i64(word));
                let Some(count) = count.and_then(|count| usize::try_from(count).ok()) else { return false };
                (index + 1, index + count, 1, access)
            }
            Self::Custom(find) => return find(args, visit),
        };
        if last < args.len() {
            (first..=last).step_by(step).for_each(|index| visit(index, access));
        }
        last < args.len()
    }
}

#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case; a subcommand is `config|get`.
    pub name: &'static str,
    /// The number of words, the name included; negative for "at least".
    pub arity: i32,
    pub flags: Flags,
    pub keys: &'static [Keys],
    /// The Redis version that introduced it.
    pub since: &'static str,
    pub summary: &'static str,
    // The table fills these in.
    pub id: usize,
    pub group: Group,
    pub subcommands: &'static [Command],
}

impl Command {
    pub const fn new(name: &'static str, arity: i32, flags: &str, keys: &'static [Keys]) -> Self {
        let flags = parse_flags(flags);
        Self {
            name,
            arity,
            flags,
            keys,
            since: "",
            summary: "",
            id: 0,
            group: Group::Server,
            subcommands: &[],
        }
    }

    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        words == arity || (self.arity < 0 && words > arity)
    }

    /// Visits the index of each key. Returns false if the words are too malformed to tell.
    pub fn find_keys(&self, args: Args<'_>, mut visit: impl FnMut(usize, Access)) -> bool {
        self.keys.iter().all(|keys| keys.find(args, &mut visit))
    }
}

const fn parse_flags(text: &str) -> Flags {
    let known = <Flags as bitflags::Flags>::FLAGS;
    let (mut flags, mut rest) = (Flags::empty(), text.as_bytes());
    while !rest.is_empty() {
        let mut len = 0;
        while len < rest.len() && rest[len] != b' ' {
            len += 1;
        }
        let (word, after) = rest.split_at(len);
        let mut index = 0;
        while !word.eq_ignore_ascii_case(known[index].name().as_bytes()) {
            index += 1;
            assert!(index < known.len(), "unknown command flag");
        }
        (flags, rest) = (flags.union(*known[index].value()), after.trim_ascii_start());
    }
    flags
}
