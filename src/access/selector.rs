//! One set of permissions: commands, keys and channels. A command is allowed if one selector allows all of it.

use super::rules::{RuleError, Rules, has_spaces};
use crate::glob;
use crate::request::{Access, Args, Categories, Command, Flags, Reason, is_absent_command};

#[derive(Clone)]
pub struct Selector {
    /// By command id.
    allowed: Box<[bool]>,
    /// Commands that are allowed only with a certain first argument, by id.
    first_arguments: Vec<(usize, Vec<u8>)>,
    /// Whether the rules start from `+@all`.
    starts_from_all: bool,
    /// The command rules that still matter, in lower case, for describing the selector.
    rules: Vec<Vec<u8>>,
    /// `None` allows all.
    keys: Option<Vec<(Vec<u8>, Access)>>,
    channels: Option<Vec<Vec<u8>>>,
}

impl Selector {
    /// It allows no command and no key.
    pub fn new(commands: usize, all_channels: bool) -> Self {
        Self {
            allowed: vec![false; commands].into(),
            first_arguments: Vec::new(),
            starts_from_all: false,
            rules: Vec::new(),
            keys: Some(Vec::new()),
            channels: (!all_channels).then(Vec::new),
        }
    }

    pub fn unrestricted(commands: usize) -> Self {
        let mut selector = Self { keys: None, ..Self::new(commands, true) };
        selector.reset_commands(true);
        selector
    }

    pub fn is_unrestricted(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && !self.allowed.contains(&false)
    }

    pub fn apply(&mut self, rules: Rules, rule: &[u8]) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.reset_commands(true),
            b"nocommands" | b"-@all" => self.reset_commands(false),
            [b'~' | b'%', ..] => self.add_keys(rule)?,
            [b'&', ..] => self.add_channels(&rule[1..])?,
            lower @ [sign @ (b'+' | b'-'), name @ ..] => {
                self.change_commands(rules, name, *sign == b'+')?;
                let is_replaced = |old: &[u8]| matches!(old.strip_prefix(name), Some([] | [b'|', ..]));
                self.rules.retain(|old| !is_replaced(&old[1..]));
                self.rules.push(lower.into());
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn reset_commands(&mut self, allowed: bool) {
        self.allowed.fill(allowed);
        self.starts_from_all = allowed;
        self.first_arguments.clear();
        self.rules.clear();
    }

    fn set_command(&mut self, command: &Command, allowed: bool) {
        std::iter::once(command).chain(command.subcommands).for_each(|row| self.allowed[row.id] = allowed);
        self.first_arguments.retain(|(id, _)| *id != command.id);
    }

    fn change_commands(&mut self, rules: Rules, name: &[u8], allowed: bool) -> Result<(), RuleError> {
        if let Some(name) = name.strip_prefix(b"@") {
            let category = Categories::named(name).ok_or(RuleError::UnknownName)?;
            let members = rules.commands.iter().filter(|command| command.categories().contains(category));
            members.for_each(|command| self.set_command(command, allowed));
        } else if let Some(command) = rules.commands.named(name) {
            self.set_command(command, allowed);
        } else if !is_absent_command(name) {
            let bar = memchr::memrchr(b'|', name).filter(|_| allowed).ok_or(RuleError::UnknownName)?;
            let (command, argument) = (rules.commands.named(&name[..bar]), &name[bar + 1..]);
            match command.ok_or(RuleError::UnknownName)? {
                command if command.name.contains('|') => return Err(RuleError::ArgumentOfSubcommand),
                _ if argument.is_empty() || has_spaces(argument) => return Err(RuleError::Syntax),
                command if !command.subcommands.is_empty() => return Err(RuleError::UnknownName),
                command => self.first_arguments.push((command.id, argument.into())),
            }
        }
        Ok(())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let keys = self.keys.as_mut().ok_or(RuleError::AfterAllKeys)?;
        let (letters, pattern) =
            memchr::memchr(b'~', rule).map_or((rule, &[][..]), |at| (&rule[..at], &rule[at + 1..]));
        let access = match &letters.to_ascii_uppercase()[..] {
            _ if has_spaces(pattern) => return Err(RuleError::Syntax),
            b"" | b"%RW" | b"%WR" => Access::READ_WRITE,
            b"%R" => Access::READ,
            b"%W" => Access::WRITE,
            _ => return Err(RuleError::Syntax),
        };
        match keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, granted)) => *granted |= access,
            None => keys.push((pattern.into(), access)),
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        let channels = self.channels.as_mut().ok_or(RuleError::AfterAllChannels)?;
        if has_spaces(pattern) {
            return Err(RuleError::Syntax);
        }
        if !channels.iter().any(|known| known == pattern) {
            channels.push(pattern.into());
        }
        Ok(())
    }

    /// What it objects to first, with the index of the offending word.
    pub fn objection(&self, command: &Command, args: Args<'_>) -> Option<(Reason, usize)> {
        let has_allowed_argument = || {
            let mut allowed = self.first_arguments.iter().filter(|(id, _)| *id == command.id);
            allowed.any(|(_, word)| args.get(1).is_some_and(|given| given.eq_ignore_ascii_case(word)))
        };
        if !self.allowed[command.id] && !command.is(Flags::NO_AUTH) && !has_allowed_argument() {
            return Some((Reason::Command, 0));
        }
        let mut objection = None;
        if let Some(keys) = &self.keys {
            command.find_key_uses(args, |index, access| {
                let grants = |(pattern, granted): &(Vec<u8>, Access)| {
                    granted.contains(access) && glob::matches(pattern, args[index], false)
                };
                if objection.is_none() && !keys.iter().any(grants) {
                    objection = Some((Reason::Key, index));
                }
            });
        }
        if !command.is(Flags::PUBSUB) {
            return objection;
        }
        let mut channels = match command.name {
            "publish" | "spublish" => 1..2,
            "subscribe" | "ssubscribe" | "psubscribe" => 1..args.len(),
            _ => 0..0,
        };
        let refused = channels.find(|&index| !self.allows_channel(args[index], command.name == "psubscribe"));
        refused.map(|index| (Reason::Channel, index))
    }

    /// A pattern is allowed only by the very same pattern.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let grants =
            |known: &Vec<u8>| if is_pattern { known == name } else { glob::matches(known, name, false) };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(grants))
    }

    pub fn reads_all_keys(&self) -> bool {
        let grants = |(pattern, access): &(Vec<u8>, Access)| pattern == b"*" && access.contains(Access::READ);
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(grants))
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        let base = if self.starts_from_all { b"+@all" } else { b"-@all" };
        [&[base.to_vec()], &self.rules[..]].concat()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |(pattern, access): &(Vec<u8>, Access)| match *access {
            Access::READ => [b"%R~", &pattern[..]].concat(),
            Access::WRITE => [b"%W~", &pattern[..]].concat(),
            _ => [b"~", &pattern[..]].concat(),
        };
        self.keys.as_ref().map_or_else(|| vec![b"~*".into()], |keys| keys.iter().map(rule).collect())
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let rule = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        self.channels
            .as_ref()
            .map_or_else(|| vec![b"&*".into()], |channels| channels.iter().map(rule).collect())
    }

    /// The rules that rebuild it, separated by spaces.
    pub fn describe(&self) -> Vec<u8> {
        let reset = self.channels.iter().map(|_| b"resetchannels".to_vec()).collect();
        [self.key_rules(), reset, self.channel_rules(), self.command_rules()].concat().join(&b' ')
    }
}
