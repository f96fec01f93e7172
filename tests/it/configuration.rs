//! Configuration files as operators have them, `CONFIG REWRITE`, and running under systemd.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use crate::support::{Launcher, PATIENCE, Server};

/// Debian's file with its paths moved into `dir`, and its log on standard output.
fn debian_file(dir: &Path) -> String {
    let text = fs::read_to_string("/etc/redis/redis.conf").unwrap();
    let moved = |line: &str| match line.split(' ').next() {
        Some("dir") => format!("dir {}\n", dir.display()),
        Some("pidfile") => format!("pidfile {}/server.pid\n", dir.display()),
        Some("logfile") => "logfile \"\"\n".to_owned(),
        _ => format!("{line}\n"),
    };
    text.lines().map(moved).collect()
}

/// Starts from the file `redis.conf` in its directory, as Debian's unit does, and checks that systemd is told.
fn start_as_a_service(launcher: Launcher) -> Server {
    let (socket, file) = (launcher.dir().join("notify"), launcher.dir().join("redis.conf"));
    let systemd = UnixDatagram::bind(&socket).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let variable = format!("NOTIFY_SOCKET={}", socket.display());
    let server = launcher.under(&["env", &variable]).with_file(&file).with("supervised", "systemd").start();
    let mut message = [0; 256];
    while !systemd.recv(&mut message).map(|len| message[..len].ends_with(b"READY=1\n")).unwrap() {}
    fs::remove_file(socket).unwrap();
    server
}

#[test]
#[ignore = "needs /etc/redis/redis.conf"]
fn debians_file_starts_the_server_however_it_was_saved() {
    let encodings: [fn(&str) -> Vec<u8>; 5] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| {
            format!("\u{feff}{}", text.replace('\n', "\r\n"))
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        let launcher = Server::holdfast();
        let text = debian_file(&launcher.dir());
        fs::write(launcher.dir().join("redis.conf"), encode(&format!("{text}hz 17\n"))).unwrap();
        let server = start_as_a_service(launcher);
        let mut db = server.client();
        db.expect("CONFIG GET hz", "['hz', '17']");
        db.expect("CONFIG REWRITE", "+OK");
        assert_eq!(
            fs::read_to_string(server.dir().join("server.pid")).unwrap().trim(),
            server.pid().to_string()
        );
        assert_eq!(server.log().matches("activerehashing").count(), 1);
    }
}

#[test]
fn a_rewritten_file_brings_the_settings_back() {
    let launcher = Server::holdfast();
    let (link, file) = (launcher.dir().join("redis.conf"), launcher.dir().join("real.conf"));
    fs::write(&file, "# Keep me.\nmaxmemory 1gb\nhz 20\n").unwrap();
    fs::set_permissions(&file, PermissionsExt::from_mode(0o640)).unwrap();
    symlink(&file, &link).unwrap();
    let server = start_as_a_service(launcher);
    let (mut db, password) = (server.client(), "a \"b\"\nport 1 \\ é");
    assert_eq!(db.info("config_file"), link.to_str().unwrap());
    assert!(!db.call(&["CONFIG", "SET", "hz", "30", "requirepass", password]).is_error());
    db.expect("CONFIG REWRITE", "+OK");
    assert!(fs::read_to_string(&file).unwrap().starts_with("# Keep me.\nmaxmemory 1gb\nhz 30\n"));
    assert_eq!((link.is_symlink(), file.metadata().unwrap().permissions().mode() & 0o777), (true, 0o640));

    let server = start_as_a_service(server.kill());
    let mut db = server.client();
    assert!(!db.call(&["AUTH", password]).is_error());
    db.expect("CONFIG GET hz", "['hz', '30']");
    fs::write(&file, "hzz 1\n").unwrap();
    db.expect("CONFIG REWRITE", "-ERR Rewriting config file: ...");
    assert_eq!(fs::read_to_string(&file).unwrap(), "hzz 1\n");
}

#[test]
fn there_is_nothing_to_rewrite_without_a_file() {
    let server = Server::holdfast().start();
    server.client().expect("CONFIG REWRITE", "-ERR The server is running without a config file");
}

#[test]
fn each_tuning_profile_starts_a_server() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tuning/profiles");
    for profile in crate::support::files::with_extension(&directory, "conf") {
        Server::holdfast().with_file(&profile).start().client().expect("SET a 1", "+OK");
    }
}

#[test]
fn a_write_waits_out_the_group_commit_window_and_is_then_kept() {
    let server = Server::holdfast().with_log("always").with("aof-group-commit-micros", 100_000).start();
    let mut db = server.client();
    let started = std::time::Instant::now();
    db.expect("SET a 1", "+OK");
    assert!(started.elapsed().as_millis() >= 99);
    server.crash_and_restart().client().expect("GET a", "'1'");
}
