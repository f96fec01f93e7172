//! The classes of keyspace notification, and their letters in `notify-keyspace-events`.

use super::kinds::Kind;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClass: u16 {
        const KEYSPACE = 1 << 0;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const KEY_MISS = 1 << 11;
        const MODULE = 1 << 12;
        const NEW = 1 << 13;
    }
}

/// What the letter `A` stands for.
const LETTER_A: EventClass = EventClass::all()
    .difference(EventClass::KEYSPACE)
    .difference(EventClass::KEYEVENT)
    .difference(EventClass::KEY_MISS)
    .difference(EventClass::NEW);

/// In the order that `CONFIG GET` prints them.
const LETTERS: [(char, EventClass); 15] = [
    ('A', LETTER_A),
    ('g', EventClass::GENERIC),
    ('$', EventClass::STRING),
    ('l', EventClass::LIST),
    ('s', EventClass::SET),
    ('h', EventClass::HASH),
    ('z', EventClass::ZSET),
    ('x', EventClass::EXPIRED),
    ('e', EventClass::EVICTED),
    ('t', EventClass::STREAM),
    ('d', EventClass::MODULE),
    ('n', EventClass::NEW),
    ('K', EventClass::KEYSPACE),
    ('E', EventClass::KEYEVENT),
    ('m', EventClass::KEY_MISS),
];

pub(super) struct EventLetters;

impl Kind<EventClass> for EventLetters {
    fn parse(&self, text: &str, _: &EventClass) -> Result<EventClass, String> {
        text.chars()
            .map(|given| LETTERS.iter().find(|(letter, _)| *letter == given).map(|(_, class)| *class))
            .collect::<Option<EventClass>>()
            .ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".to_owned())
    }

    fn show(&self, value: &EventClass) -> String {
        let mut unnamed = *value;
        let mut text = String::new();
        for (letter, class) in LETTERS {
            if unnamed.contains(class) {
                unnamed.remove(class);
                text.push(letter);
            }
        }
        text
    }

    fn hint(&self) -> String {
        "letters".to_owned()
    }
}
