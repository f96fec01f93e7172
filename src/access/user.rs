//! A user: passwords and selectors, built from rules and described as rules again.

use sha2::{Digest, Sha256};

use super::rules::{DEFAULT_USER, RuleError, Rules};
use super::selector::Selector;
use crate::number::hexadecimal;
use crate::request::{Args, Command, Denial};

/// A password's SHA-256 in lower-case hexadecimal. The password itself is not kept.
type Hash = [u8; 64];

fn hash_of(password: &[u8]) -> Hash {
    hexadecimal(&Sha256::digest(password))
}

fn parse_hash(text: &[u8]) -> Result<Hash, RuleError> {
    let is_hex = |hash: &Hash| hash.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    Hash::try_from(text).ok().filter(is_hex).ok_or(RuleError::BadHash)
}

/// Joins the words of each `(…)` into one rule. Fails with the first word of one that does not end.
pub fn join_selectors<'a>(words: &[&'a [u8]]) -> Result<Vec<Vec<u8>>, &'a [u8]> {
    let (mut rules, mut rest) = (Vec::new(), words);
    while let Some(&first) = rest.first() {
        let last =
            if first.starts_with(b"(") { rest.iter().position(|word| word.ends_with(b")")) } else { Some(0) };
        let (rule, after) = rest.split_at(last.ok_or(first)? + 1);
        rules.push(rule.join(&b' '));
        rest = after;
    }
    Ok(rules)
}

#[derive(Clone)]
pub struct User {
    pub name: Box<[u8]>,
    pub is_enabled: bool,
    /// `None` accepts any password.
    pub passwords: Option<Vec<Hash>>,
    /// Only remembered: every payload is checked.
    skips_sanitizing: bool,
    /// The first is the one that rules outside parentheses change.
    pub selectors: Vec<Selector>,
}

fn new_selector(rules: Rules) -> Selector {
    Selector::new(rules.commands.len(), rules.allows_all_channels)
}

impl User {
    /// It is off, and may do nothing.
    pub fn new(rules: Rules, name: &[u8]) -> Self {
        Self {
            name: name.into(),
            is_enabled: false,
            passwords: Some(Vec::new()),
            skips_sanitizing: false,
            selectors: vec![new_selector(rules)],
        }
    }

    /// The default user before any rule: it may do everything.
    pub fn initial(commands: usize, password: Option<&str>) -> Self {
        let selectors = vec![Selector::unrestricted(commands)];
        Self {
            name: DEFAULT_USER.into(),
            is_enabled: true,
            passwords: None,
            skips_sanitizing: false,
            selectors,
        }
        .with_password(password)
    }

    pub fn with_password(self, password: Option<&str>) -> Self {
        Self { passwords: password.map(|password| vec![hash_of(password.as_bytes())]), ..self }
    }

    pub fn apply(&mut self, rules: Rules, rule: &[u8]) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.is_enabled = true,
            b"off" => self.is_enabled = false,
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"nopass" => self.passwords = None,
            b"resetpass" => self.passwords = Some(Vec::new()),
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = Self::new(rules, &self.name),
            [b'>', ..] => self.add_password(hash_of(&rule[1..])),
            [b'#', ..] => self.add_password(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(hash_of(&rule[1..]))?,
            [b'!', ..] => self.remove_password(parse_hash(&rule[1..])?)?,
            [b'(', .., b')'] => {
                let mut selector = new_selector(rules);
                let words = rule[1..rule.len() - 1].split(u8::is_ascii_whitespace);
                words.filter(|word| !word.is_empty()).try_for_each(|word| selector.apply(rules, word))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rules, rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        let passwords = self.passwords.get_or_insert_default();
        if !passwords.contains(&hash) {
            passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), RuleError> {
        let passwords = self.passwords.as_mut().filter(|passwords| passwords.contains(&hash));
        passwords.ok_or(RuleError::NoSuchPassword).map(|passwords| passwords.retain(|known| *known != hash))
    }

    /// The time that it takes does not depend on how near the guess is.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let guess = hash_of(password);
        let matches = |known: &Hash| {
            std::hint::black_box(known.iter().zip(guess).fold(0, |sum, (a, b)| sum | (a ^ b))) == 0
        };
        self.is_enabled && self.passwords.as_ref().is_none_or(|passwords| passwords.iter().any(matches))
    }

    pub fn is_unrestricted(&self) -> bool {
        self.selectors.iter().any(Selector::is_unrestricted)
    }

    /// If no selector allows the command, it is denied for the reason of the one that came closest.
    pub fn check(&self, command: &Command, args: Args<'_>) -> Result<(), Box<Denial>> {
        let mut closest = None;
        for selector in &self.selectors {
            let Some(objection) = selector.objection(command, args) else { return Ok(()) };
            closest = closest.max(Some(objection));
        }
        let (reason, index) = closest.expect("a user has a selector");
        let object = if index == 0 { command.name.as_bytes() } else { args[index] };
        Err(Box::new(Denial { reason, object: object.into(), user: self.name.clone() }))
    }

    /// Whether it may run a command that can read keys which its words do not name.
    pub fn may_read_any_key(&self, command: &Command, args: Args<'_>) -> bool {
        self.selectors.iter().any(|it| it.reads_all_keys() && it.objection(command, args).is_none())
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.passwords.is_none().then_some("nopass"));
        flags.push(if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" });
        flags
    }

    /// Its line in `ACL LIST` and in the ACL file.
    pub fn describe(&self) -> Vec<u8> {
        let mut words = vec![b"user".to_vec(), self.name.to_vec()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.passwords.iter().flatten().map(|hash| [b"#", &hash[..]].concat()));
        words.push(self.selectors[0].describe());
        words.extend(
            self.selectors[1..].iter().map(|selector| [b"(", &selector.describe()[..], b")"].concat()),
        );
        words.join(&b' ')
    }
}
