//! A configuration is refused with a place and a reason, or gives settings that `CONFIG SET` takes back.

use holdfast::internals::config::{self, Loader};

/// `include` and `dir` would send the parser to any path on the machine, however they are spelled.
fn may_name_a_path(input: &[u8]) -> bool {
    let text: Vec<u8> = input.iter().filter(|&&byte| byte != 0).map(u8::to_ascii_lowercase).collect();
    let has_escaped_letter = text.windows(3).any(|bytes| matches!(bytes, [b'\\', b'x', b'4'..=b'7']));
    let letters: String = text.into_iter().filter(u8::is_ascii_alphabetic).map(char::from).collect();
    has_escaped_letter || letters.contains("include") || letters.contains("dir")
}

pub fn check(input: &[u8]) {
    if may_name_a_path(input) {
        return;
    }
    let mut loader = Loader::default();
    let mut config = match loader.read_bytes("input", input).and_then(|()| loader.finish()) {
        Ok(config) => config,
        Err(error) => return assert!(error.place.starts_with("input") && !error.reason.is_empty()),
    };
    let is_mentioned = |name: &str| input.windows(name.len()).any(|word| word == name.as_bytes());
    for setting in config::settings().filter(|setting| is_mentioned(setting.name)) {
        let shown = config.get(setting);
        config.set(setting.name, &shown).unwrap_or_else(|error| panic!("{shown:?}: {error}"));
        assert_eq!(config.get(setting), shown);
    }
}

pub fn samples() -> Vec<Vec<u8>> {
    let defaults =
        config::settings().map(|setting| format!("{} {:?}\n", setting.name, setting.default).into());
    let text = "# note\r\nsave 900 1\nsave 60 5\nmaxmemory 2gb\nrequirepass 'a\\'b'\nlogfile \"\\x21\\t\"\n\
        bind 127.0.0.1 -::1\nclient-output-buffer-limit pubsub 32mb 8mb 60\nnotify-keyspace-events KEA\n";
    let utf16 = "\u{feff}port 7000\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    defaults.chain([text.into(), utf16]).collect()
}
