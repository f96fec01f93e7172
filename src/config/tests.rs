use std::collections::HashSet;
use std::fs;

use proptest::prelude::*;

use super::*;

fn load(text: impl AsRef<[u8]>) -> Result<Config, String> {
    let mut loader = Loader::default();
    loader.read_bytes("f", text.as_ref()).and_then(|()| loader.finish()).map_err(|error| error.to_string())
}

fn shown_after(name: &str, value: &str) -> String {
    let mut config = Config::default();
    match config.set(name, value) {
        Ok(()) => config.get(find(name).unwrap()),
        Err(SetError::Refused { reason, .. }) => reason,
        Err(error) => error.to_string(),
    }
}

#[test]
fn every_default_is_valid_and_reads_back() {
    let defaults = Config::default();
    for setting in table::SETTINGS {
        let mut config = defaults.clone();
        config.set(setting.name, setting.default).unwrap();
        config.set(setting.name, defaults.get(setting)).unwrap();
        assert_eq!(config, defaults, "{}", setting.name);
    }
}

#[test]
fn no_name_is_declared_twice() {
    let mut seen = HashSet::new();
    settings().flat_map(Setting::names).for_each(|name| assert!(seen.insert(name), "{name}"));
}

#[test]
fn values_read_and_print_as_in_redis() {
    for (name, value, shown) in [
        ("MAXMEMORY", "2Gb", "2147483648"),
        ("maxmemory", "2g", "2000000000"),
        ("maxmemory", "1.5gb", "argument must be a memory value"),
        ("maxmemory", "99999999999gb", "argument must be a memory value"),
        ("port", "70000", "argument must be between 0 and 65535 inclusive"),
        ("hz", "0", "1"),
        ("lua-time-limit", "x", "argument couldn't be parsed into an integer"),
        ("appendfsync", "x", "argument(s) must be one of the following: everysec, always, no"),
        ("save", "1", "Invalid save parameters"),
        ("save", "", ""),
        ("unixsocketperm", "770", "770"),
        ("notify-keyspace-events", "KEA", "AKE"),
        ("notify-keyspace-events", "Egx", "gxE"),
        ("dbfilename", "../x", "dbfilename can't be a path, just a filename"),
        ("list-compress-depth", "2", "2"),
        ("syslog-enabled", "yes", "Holdfast does not support logging to syslog"),
        ("cluster-announce-ip", "fd00::1", "fd00::1"),
        ("cluster-announce-ip", "a b", "argument must be an IP address or a host name"),
        (
            "client-output-buffer-limit",
            "pubsub 1k 2 3",
            "normal 0 0 0 slave 268435456 67108864 60 pubsub 1000 2 3",
        ),
    ] {
        assert_eq!(shown_after(name, value), shown, "{name} {value}");
    }
}

#[test]
fn live_changes_respect_access_and_apply_together() {
    let change = |pairs: &[(&str, &str)], protected| {
        let pairs = pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
        Config::default().with_live_changes(pairs, protected).map_err(|error| error.to_string())
    };
    let changed = change(&[("hz", "20"), ("dbfilename", "x")], true).unwrap();
    assert_eq!((changed.hz, changed.dbfilename.as_str()), (20, "x"));
    assert!(change(&[("dbfilename", "x")], false).unwrap_err().ends_with("can't set protected config"));
    assert!(change(&[("port", "6379"), ("bind", "127.0.0.1 -::1"), ("daemonize", "NO")], false).is_ok());
    assert!(change(&[("shards", "2")], true).unwrap_err().ends_with("can't set immutable config"));
    assert!(change(&[("hz", "1"), ("HZ", "2")], true).unwrap_err().ends_with("duplicate parameter"));
}

#[test]
fn a_file_may_quote_and_repeat() {
    let text = "# it's\n  PORT 7\nrequirepass \"a \\x41\\\"\"\nsave 9 1\nsave 3 10\nactivedefrag yes\n";
    let config = load(text).unwrap();
    assert_eq!((config.port, config.requirepass.as_deref()), (7, Some("a A\"")));
    assert_eq!(config.get(find("save").unwrap()), "9 1 3 10");
    assert_eq!(config.inert_directives().collect::<Vec<_>>(), ["activedefrag"]);
    assert_eq!(load("save 9 1\nsave ''").unwrap().save, []);
    assert!(load("supervised systemd\nsupervised no").is_ok());
}

#[test]
fn encodings_and_line_ends_make_no_difference() {
    let text = "port 7\r\nrequirepass é\r\n";
    let expected = load(text.replace('\r', ""));
    assert!(expected.is_ok());
    assert_eq!(load(text.replace('\n', "")), expected);
    for text in [text.to_owned(), format!("\u{feff}{text}")] {
        assert_eq!(load(&text), expected);
        assert_eq!(load(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), expected);
        assert_eq!(load(text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>()), expected);
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (text, error) in [
        ("\napendonly yes", "f, line 2: unknown setting 'apendonly'; did you mean 'appendonly'?"),
        ("port=1", "f, line 1: unknown setting 'port=1'; put only a space between 'port' and its value"),
        ("port 1 # mine", "f, line 1: port: a comment must be on a line of its own"),
        ("port", "f, line 1: port: needs a value"),
        ("requirepass \"a", "f, line 1: unbalanced quotes"),
        ("replicaof 127.0.0.1 x", "f, line 1: replicaof: Invalid master port"),
        ("syslog-enabled yes", "f, line 1: syslog-enabled: Holdfast does not support logging to syslog"),
        ("tls-ciphers a", "f, line 1: tls-ciphers: Holdfast does not support this TLS option"),
    ] {
        assert_eq!(load(text).unwrap_err(), error);
    }
}

#[test]
fn includes_take_wildcards_and_cycles_are_refused() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().display();
    fs::write(dir.path().join("1.conf"), "port 1\nhz 11").unwrap();
    fs::write(dir.path().join("2.conf"), "port 2").unwrap();
    fs::write(dir.path().join("cycle"), "include cycle").unwrap();
    let config = load(format!("include {path}/*.conf")).unwrap();
    assert_eq!((config.port, config.hz), (2, 11));
    assert!(load(format!("dir {path}\ninclude cycle")).unwrap_err().ends_with("without end"));
    assert!(load(format!("include {path}/absent")).unwrap_err().ends_with("No such file or directory"));
}

proptest! {
    #[test]
    fn any_bytes_load_or_give_one_line(bytes: Vec<u8>) {
        prop_assert!(load(bytes).err().is_none_or(|error| !error.contains('\n')));
    }

    #[test]
    fn a_refused_value_changes_nothing(row in 0..table::SETTINGS.len(), value in "[-0-9a-z ]{0,24}") {
        let mut config = Config::default();
        let refused = config.set(table::SETTINGS[row].name, value).is_err();
        prop_assert!(!refused || config == Config::default());
    }
}
