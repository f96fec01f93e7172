//! The program's arguments and configuration file.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use crate::support::programs::run_cleanly;
use crate::support::{Server, holdfast_binary};

fn printed_by(flag: &str) -> String {
    let output = Command::new(holdfast_binary()).arg(flag).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn help_lists_settings_with_their_defaults() {
    assert!(printed_by("--help").contains("--appendfsync <everysec|always|no>  (default: everysec)"));
}

#[test]
fn version_names_the_release() {
    assert_eq!(printed_by("--version"), format!("holdfast {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn a_bad_setting_stops_start_up_and_creates_no_file() {
    for (name, value, cause) in [
        ("appendfsync", "sometimes", "appendfsync: argument(s) must be one of"),
        ("shards", "129", "shards: argument must be between 0 and 128"),
        ("apendonly", "yes", "did you mean 'appendonly'?"),
        ("syslog-enabled", "yes", "does not support logging to syslog"),
        ("dir", "absent", "dir: No such file or directory"),
        ("logfile", "absent/log", "cannot open the log file"),
    ] {
        let launcher = Server::holdfast().with_log("always").with(name, value);
        let line = launcher.start_refused();
        assert!(line.contains(cause), "{line}");
        assert_eq!(launcher.dir().read_dir().unwrap().count(), 0);
    }
}

#[test]
fn shared_settings_have_the_defaults_of_redis() {
    // The harness sets these. Also, Holdfast listens on loopback unless told otherwise.
    let exempt = ["port", "dir", "save", "enable-debug-command", "bind"];
    let oracle = Server::oracle().start();
    let mut db = oracle.client();
    let defaults = holdfast::internals::config::Config::default();
    let mut compared = 0;
    for setting in holdfast::internals::config::settings().filter(|setting| !exempt.contains(&setting.name)) {
        if let [_, theirs] = db.call(&["CONFIG", "GET", setting.name]).into_items().as_slice() {
            assert_eq!(defaults.get(setting), theirs.text(), "{}", setting.name);
            compared += 1;
        }
    }
    assert!(compared > 100, "only {compared} settings are shared");
}

#[test]
fn directives_without_effect_are_named_once() {
    let server = Server::holdfast().with("activedefrag", "yes").with("io-threads", 4).start();
    assert_eq!(server.log().matches("no effect in Holdfast: activedefrag, io-threads").count(), 1);
    server.client().expect("CONFIG GET io-threads", "['io-threads', '4']");
}

#[test]
fn the_log_level_changes_live() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    for (level, logs_a_save) in [("warning", false), ("notice", true)] {
        db.expect(&format!("CONFIG SET loglevel {level}"), "+OK");
        let before = server.log();
        db.expect("SAVE", "+OK");
        assert_eq!(server.log() != before, logs_a_save, "at {level}");
    }
}

#[test]
fn the_pid_file_lasts_as_long_as_the_server() {
    let server = Server::holdfast().with("pidfile", "pid").start();
    let path = server.dir().join("pid");
    assert_eq!(fs::read_to_string(&path).unwrap(), format!("{}\n", server.pid()));
    let _stopped = server.terminate();
    assert!(!path.exists());
}

#[test]
fn bash_completes_flags_their_values_and_subcommands() {
    let completed = |words: &str| {
        let script = format!(
            "source <(\"$0\" completions bash); COMP_WORDS=(holdfast {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); \
             _holdfast holdfast \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo \"${{COMPREPLY[*]}}\""
        );
        run_cleanly(Command::new("bash").args(["-c", &script]).arg(holdfast_binary()))
    };
    assert_eq!(completed("--appendo"), "--appendonly\n");
    assert_eq!(completed("--appendfsync ''"), "everysec always no\n");
    assert_eq!(completed("check --rep"), "--repair\n");
}

#[test]
fn the_packaged_file_and_each_of_its_examples_load() {
    let packaged = include_str!("../../packaging/holdfast.conf");
    let is_setting = |line: &&str| line.split(' ').count() == 2 && line.starts_with(char::is_lowercase);
    let examples: Vec<_> =
        packaged.lines().filter_map(|line| line.strip_prefix("# ")).filter(is_setting).collect();
    assert!(examples.len() > 10);
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, packaged.replace("dir /var/lib/holdfast", "") + &examples.join("\n")).unwrap();
    // These would need the package's files, or a fixed port.
    let off = [("aclfile", ""), ("unixsocket", ""), ("tls-port", "0"), ("metrics-port", "0")];
    let launcher = off.iter().fold(Server::holdfast(), |launcher, (name, value)| launcher.with(name, value));
    let server = launcher.with_file(file.path()).start();
    let db = &mut server.client();
    db.expect("AUTH a-long-random-password", "+OK");
    assert_eq!(db.info("aof_enabled"), "1");
}

/// No container engine is needed for this much: Cargo refuses a manifest whose targets it cannot find.
#[test]
fn the_files_that_the_dockerfile_copies_are_a_whole_package() {
    let copies = include_str!("../../Dockerfile").lines().filter_map(|line| line.strip_prefix("COPY "));
    let sources = copies.filter(|line| !line.starts_with("--from")).flat_map(|line| line.rsplit(' ').skip(1));
    let stage = tempfile::tempdir().unwrap();
    for source in sources {
        assert!(include_str!("../../.dockerignore").lines().any(|line| line == format!("!{source}")));
        symlink(Path::new(env!("CARGO_MANIFEST_DIR")).join(source), stage.path().join(source)).unwrap();
    }
    let arguments = ["fetch", "--locked", "--offline", "--target", "host-tuple"];
    run_cleanly(Command::new(env!("CARGO")).args(arguments).current_dir(&stage));
}
