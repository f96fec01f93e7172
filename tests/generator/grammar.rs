//! Expands templates into commands, and spoils some of them.
//!
//! `(a|b)` is a choice and `[a|b]` an optional one; `<name>` is a random value. After a closing bracket,
//! `+` repeats one to three times and `*` hundreds of times. `#` before a bracket repeats and puts the count first.

use fastrand::Rng;

use super::values::Values;

pub type Command = Vec<Vec<u8>>;

/// Wrong almost anywhere. None is a short time to live, which would make the outcome depend on the clock.
const JUNK: &[&str] =
    &["", "junk", "-1", "0", "1.5", "nan", " 1", "4294967296", "9223372036854775807", "-9223372036854775808"];

pub enum Node {
    Word(&'static str),
    Value(&'static str),
    Choice(Vec<Vec<Node>>),
    Repeat { node: Box<Node>, most: usize, counted: bool },
}

pub fn parse(mut template: &'static str) -> Node {
    let node = parse_choice(&mut template);
    assert!(template.is_empty(), "unexpected {template}");
    node
}

fn parse_choice(text: &mut &'static str) -> Node {
    let mut choices = Vec::new();
    let mut sequence = Vec::new();
    loop {
        *text = text.trim_start();
        if let Some(rest) = text.strip_prefix('|') {
            *text = rest;
            choices.push(std::mem::take(&mut sequence));
        } else if text.is_empty() || text.starts_with([')', ']']) {
            choices.push(sequence);
            return Node::Choice(choices);
        } else {
            sequence.push(parse_item(text));
        }
    }
}

fn parse_item(text: &mut &'static str) -> Node {
    let counted = text.starts_with("#<") || text.starts_with("#(");
    let (opening, inside) = text[usize::from(counted)..].split_at(1);
    let node = match opening {
        "<" => {
            let (name, rest) = inside.split_once('>').expect("a closing >");
            *text = rest;
            Node::Value(name)
        }
        "(" | "[" => {
            *text = inside;
            let choice = parse_choice(text);
            *text = &text[1..];
            if opening == "[" { Node::Choice(vec![vec![choice], vec![]]) } else { choice }
        }
        _ => {
            let (word, rest) = text.split_at(text.find([' ', '|', ')', ']']).unwrap_or(text.len()));
            *text = rest;
            return Node::Word(word);
        }
    };
    let most = match text.bytes().next() {
        _ if counted => return Node::Repeat { node: Box::new(node), most: 3, counted },
        Some(b'+') => 3,
        Some(b'*') => 700,
        _ => return node,
    };
    *text = &text[1..];
    Node::Repeat { node: Box::new(node), most, counted }
}

impl Node {
    pub fn expand(&self, rng: &mut Rng, values: &mut Values, out: &mut Command) {
        match self {
            Self::Word(word) if rng.u8(..10) == 0 => out.push(word.to_lowercase().into()),
            Self::Word(word) => out.push(word.as_bytes().into()),
            Self::Value(name) => out.push(values.draw(name, rng)),
            Self::Choice(choices) => {
                rng.choice(choices).unwrap().iter().for_each(|node| node.expand(rng, values, out))
            }
            Self::Repeat { node, most, counted } => {
                let times = rng.usize(1..=*most);
                out.extend(counted.then(|| times.to_string().into()));
                (0..times).for_each(|_| node.expand(rng, values, out));
            }
        }
    }
}

/// Makes one mistake in the arguments.
pub fn spoil(command: &mut Command, rng: &mut Rng) {
    let junk = rng.choice(JUNK).unwrap().as_bytes().to_vec();
    let at = rng.usize(1..=command.len());
    match rng.u8(..6) {
        _ if at == command.len() => command.push(junk),
        0 => command.truncate(at),
        1 => drop(command.remove(at)),
        2 => command.insert(at, command[at].clone()),
        _ => command[at] = junk,
    }
}
