//! What permissions go by, derived from a command's row: its ACL categories and its use of keys.

use super::args::Args;
use super::command::{Access, Command, Flags, Group};

bitflags::bitflags! {
    /// In the order in which Redis lists them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    /// One category by its name, in any case.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
    }

    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_ascii_lowercase())
    }
}

impl Command {
    pub fn categories(&self) -> Categories {
        let implied = [
            (self.is(Flags::WRITE), Categories::WRITE),
            (self.is(Flags::READONLY) && self.group != Group::Scripting, Categories::READ),
            (self.is(Flags::ADMIN), Categories::ADMIN | Categories::DANGEROUS),
            (self.is(Flags::DANGEROUS), Categories::DANGEROUS),
            (self.is(Flags::PUBSUB), Categories::PUBSUB),
            (self.is(Flags::BLOCKING), Categories::BLOCKING),
            (self.is(Flags::FAST), Categories::FAST),
            (!self.is(Flags::FAST), Categories::SLOW),
        ];
        implied
            .into_iter()
            .filter(|(applies, _)| *applies)
            .map(|(_, category)| category)
            .collect::<Categories>()
            | self.family_categories()
    }

    fn family_categories(&self) -> Categories {
        match (self.name.split('|').next().unwrap_or_default(), self.group) {
            ("command" | "wait" | "waitaof" | "asking" | "readonly" | "readwrite", _) => {
                Categories::CONNECTION
            }
            _ if !self.subcommands.is_empty() => Categories::empty(),
            ("sort" | "sort_ro", _) => Categories::SET | Categories::SORTEDSET | Categories::LIST,
            ("lastsave" | "role", _) => Categories::ADMIN | Categories::DANGEROUS,
            ("dbsize" | "flushall" | "flushdb" | "swapdb", _) | (_, Group::Generic) => Categories::KEYSPACE,
            (_, Group::String) => Categories::STRING,
            (_, Group::List) => Categories::LIST,
            (_, Group::Set) => Categories::SET,
            (_, Group::SortedSet) => Categories::SORTEDSET,
            (_, Group::Hash) => Categories::HASH,
            (_, Group::Transactions) => Categories::TRANSACTION,
            (_, Group::Connection) => Categories::CONNECTION,
            (_, Group::Scripting) => Categories::SCRIPTING,
            (_, Group::HyperLogLog) => Categories::HYPERLOGLOG,
            (_, Group::Geo) => Categories::GEO,
            (_, Group::Stream) => Categories::STREAM,
            (_, Group::Bitmap) => Categories::BITMAP,
            (_, Group::PubSub | Group::Server | Group::Cluster) => Categories::empty(),
        }
    }

    /// As `find_keys`, with the access that these very words need where the row can state only the usual one.
    pub fn find_key_uses(&self, args: Args<'_>, mut visit: impl FnMut(usize, Access)) -> bool {
        let has = |first: usize, keyword| (first..args.len()).any(|index| args.is(index, keyword));
        let exact = match self.name {
            "set" if has(3, "GET") => Some(Access::READ_WRITE),
            "bitfield" if !has(2, "SET") && !has(2, "INCRBY") => Some(Access::READ),
            _ => None,
        };
        self.find_keys(args, |index, access| visit(index, exact.unwrap_or(access)))
    }
}
