//! Certificates as operators really make them, and what the log says when one will not do.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use tempfile::TempDir;

use crate::support::{Launcher, Server, free_port, wait_until};
use crate::tls::redis_cli;

const P_256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
const P_521: &str = "ec -pkeyopt ec_paramgen_curve:P-521";
const LEAF: &str = "basicConstraints=CA:FALSE";
const AUTHORITY: &str = "basicConstraints=CA:TRUE";

/// A directory with `NAME.crt` and `NAME.key` for each name. It starts with the root `ca`, which `redis-cli` trusts.
struct Files(TempDir);

impl Files {
    fn new() -> Self {
        let files = Self(TempDir::new().unwrap());
        files.self_signed("ca", P_256, "");
        files
    }

    fn openssl(&self, arguments: &str) {
        let made = Command::new("openssl").args(arguments.split_whitespace()).current_dir(&self.0).output();
        assert!(made.as_ref().unwrap().status.success(), "{made:?}");
    }

    fn self_signed(&self, name: &str, key: &str, options: &str) {
        self.openssl(&format!(
            "req -x509 -newkey {key} -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt {options}"
        ));
    }

    /// `issuer` may be `name` itself.
    fn issue_for(&self, days: i32, name: &str, key: &str, issuer: &str, extension: &str) {
        fs::write(self.0.path().join("extensions"), extension).unwrap();
        self.openssl(&format!("req -newkey {key} -nodes -subj /CN={name} -keyout {name}.key -out request"));
        let signer = match issuer == name {
            true => format!("-signkey {name}.key"),
            false => format!("-CA {issuer}.crt -CAkey {issuer}.key"),
        };
        let days = format!("-days {days}");
        self.openssl(&format!("x509 -req -in request {days} -extfile extensions -out {name}.crt {signer}"));
    }

    fn issue(&self, name: &str, key: &str, issuer: &str, extension: &str) {
        self.issue_for(2, name, key, issuer, extension);
    }

    /// Makes `name.crt` from the others.
    fn bundle(&self, name: &str, parts: &[&str]) {
        let path = |name: &str| self.0.path().join(format!("{name}.crt"));
        let text: String = parts.iter().map(|part| fs::read_to_string(path(part)).unwrap()).collect();
        fs::write(path(name), text).unwrap();
    }

    /// A server that shows `own` and trusts `authority`, and its port for TLS.
    fn set_up(&self, launcher: Launcher, own: &str, authority: &str) -> (Launcher, u16) {
        let (path, port) = (|file: String| self.0.path().join(file).display().to_string(), free_port());
        let launcher = launcher
            .with("tls-cert-file", path(format!("{own}.crt")))
            .with("tls-key-file", path(format!("{own}.key")))
            .with("tls-ca-cert-file", path(format!("{authority}.crt")))
            .with("repl-diskless-sync-delay", 0);
        (launcher.with("tls-port", port).with("tls-replication", "yes"), port)
    }

    fn start(&self, own: &str, authority: &str) -> (Server, u16) {
        let (launcher, port) = self.set_up(Server::holdfast(), own, authority);
        (launcher.start(), port)
    }

    fn is_served(&self, port: u16, client: &str) -> bool {
        redis_cli(self.0.path(), port, &format!("--cert {client}.crt --key {client}.key PING"), b"") == "PONG"
    }

    #[track_caller]
    fn assert_refused(&self, (server, port): &(Server, u16), client: &str, cause: &str) {
        assert!(!self.is_served(*port, client), "{client} is served");
        wait_for_log(server, cause);
    }
}

#[track_caller]
fn wait_for_log(server: &Server, text: &str) {
    wait_until(&format!("the log says {text}"), || server.log().contains(text));
}

fn follow(replica: &Server, port: u16) {
    replica.client().expect(&format!("REPLICAOF 127.0.0.1 {port}"), "+OK");
}

fn assert_replicates(primary: &Server, port: u16, replica: &Server) {
    primary.client().expect("SET copied yes", "+OK");
    follow(replica, port);
    replica.client().wait_for("GET copied", "'yes'");
}

#[test]
fn one_self_signed_certificate_serves_as_the_servers_the_clients_and_the_authority() {
    let files = Files::new();
    files.self_signed("ca", "rsa:2048", "");
    for version in ["TLSv1.2", "TLSv1.3"] {
        let start = |launcher: Launcher| {
            let (launcher, port) = files.set_up(launcher.with("tls-protocols", version), "ca", "ca");
            (launcher.start(), port)
        };
        let (first, port) = start(Server::holdfast());
        assert!(files.is_served(port, "ca"));
        let ((second, _), (redis, redis_port)) = (start(Server::holdfast()), start(Server::oracle()));
        assert_replicates(&first, port, &second);
        assert_replicates(&first, port, &redis);
        assert_replicates(&first, redis_port, &start(Server::holdfast()).0);
    }
}

#[test]
fn a_certificate_marked_as_an_authority_must_be_a_listed_root_that_is_current_and_meant_for_the_role() {
    let files = Files::new();
    files.issue_for(0, "expired", P_256, "expired", AUTHORITY);
    files.self_signed("servers", P_256, "-addext extendedKeyUsage=serverAuth");
    files.issue("middle", P_256, "ca", AUTHORITY);
    files.bundle("all", &["ca", "expired", "servers", "middle"]);
    files.self_signed("namesake", P_256, "-subj /CN=ca");
    let server = files.start("ca", "all");
    assert!(files.is_served(server.1, "ca"));
    files.assert_refused(&server, "namesake", "it is marked as an authority");
    files.assert_refused(&server, "middle", "it is marked as an authority");
    files.assert_refused(&server, "servers", "extendedKeyUsage");
    wait_until("the certificate has had its one second", || !files.is_served(server.1, "expired"));
    wait_for_log(&server.0, "it has expired");

    let (doubter, _) = files.start("ca", "namesake");
    follow(&doubter, server.1);
    wait_for_log(&doubter, "invalid peer certificate");
}

#[test]
fn intermediates_that_are_only_among_the_authorities_are_sent() {
    let files = Files::new();
    files.issue("upper", P_256, "ca", AUTHORITY);
    files.issue("lower", P_256, "upper", AUTHORITY);
    files.bundle("retired", &["lower"]);
    files.issue("lower", P_256, "upper", AUTHORITY);
    files.issue("leaf", P_256, "lower", LEAF);
    files.bundle("all", &["retired", "ca", "lower", "upper", "retired"]);
    let (launcher, port) = files.set_up(Server::holdfast(), "leaf", "all");
    let server = launcher.with("tls-auth-clients", "no").start();
    assert!(files.is_served(port, "leaf"));

    let (primary, port) = files.start("ca", "ca");
    assert_replicates(&primary, port, &server);
}

#[test]
fn an_unusable_file_of_authorities_is_no_obstacle_where_none_is_needed() {
    let files = Files::new();
    let (launcher, port) = files.set_up(Server::holdfast(), "ca", "absent");
    let server = launcher.with("tls-auth-clients", "no").with("tls-replication", "no").start();
    assert!(files.is_served(port, "ca") && server.log().contains("absent.crt"));
}

#[test]
fn a_version_1_certificate_can_be_the_servers_and_a_clients_is_refused_with_the_cure() {
    let files = Files::new();
    // Older releases of OpenSSL make version 1 whenever there is no extension, and newer ones only on request.
    let help = Command::new("openssl").args(["req", "-help"]).output().unwrap();
    let must_ask = String::from_utf8_lossy(&[help.stdout, help.stderr].concat()).contains("-x509v1");
    files.self_signed("old", P_256, if must_ask { "-config /dev/null -x509v1" } else { "-config /dev/null" });
    files.bundle("own", &["ca"]);
    files.bundle("ca", &["own", "old"]);
    let server = files.start("old", "ca");
    assert!(files.is_served(server.1, "ca"));
    files.assert_refused(&server, "old", "X.509 version 1; issue it again as version 3");

    let other_key = files.0.path().join("ca.key");
    let mismatched =
        files.set_up(Server::holdfast(), "old", "ca").0.with("tls-key-file", other_key.display());
    assert!(mismatched.start_refused().contains("it is not the key of the first certificate"));
}

#[test]
fn a_p_521_key_is_named_as_the_cause_with_the_cure() {
    let files = Files::new();
    files.issue("long", P_521, "ca", LEAF);
    let refusal = files.set_up(Server::holdfast(), "long", "ca").0.start_refused();
    assert!(refusal.contains("P-521 are not supported") && refusal.contains("P-384"), "{refusal}");

    files.self_signed("long-root", P_521, "");
    files.issue("under-long", P_256, "long-root", LEAF);
    files.bundle("all", &["ca", "long-root"]);
    let server = files.start("ca", "all");
    files.assert_refused(&server, "long", "one with a P-521 key is never shown");
    files.assert_refused(&server, "under-long", "not supported, such as P-521");
}

#[test]
fn each_cause_of_a_failed_handshake_is_logged_even_in_a_flood_of_another() {
    let files = Files::new();
    files.self_signed("elsewhere", P_256, "");
    files.issue("stranger", P_256, "elsewhere", LEAF);
    let server = files.start("ca", "ca");
    let send = |bytes: &[u8]| TcpStream::connect(("127.0.0.1", server.1)).unwrap().write_all(bytes).unwrap();
    send(b"");
    (0..200).for_each(|_| send(b"SET forged \"\r\n1:M # \x1b[2J\"\r\n"));
    wait_for_log(&server.0, "the peer does not speak TLS");
    files.assert_refused(&server, "stranger", "no authority in tls-ca-cert-file has signed it");
    redis_cli(files.0.path(), server.1, "PING", b"");
    wait_for_log(&server.0, "the client showed no certificate");
    redis_cli(files.0.path(), server.1, "--cacert elsewhere.crt PING", b"");
    wait_for_log(&server.0, "the peer does not trust the authority");
    assert!(!server.0.log().contains("the peer closed the connection"));
    send(b"\x16\x03\x01");
    wait_for_log(&server.0, "failed: the peer closed the connection");
    let log = server.0.log();
    assert!(log.matches("handshake on a connection from 127.0.0.1:").count() < 50, "{log}");
    assert!(!log.contains("forged"), "{log}");
}

#[test]
fn a_replica_logs_a_handshake_that_its_primary_cuts_short_or_never_answers() {
    let files = Files::new();
    let (replica, _) = files.start("ca", "ca");
    let primary = TcpListener::bind("127.0.0.1:0").unwrap();
    replica.client().expect("CONFIG SET repl-timeout 1", "+OK");
    follow(&replica, primary.local_addr().unwrap().port());
    let mut first = primary.accept().unwrap().0;
    first.read_exact(&mut [0]).unwrap();
    drop(first);
    wait_for_log(&replica, "failed: the peer closed the connection");
    wait_for_log(&replica, "failed: this server closed the connection first");
}

#[test]
fn a_replica_logs_that_its_primary_refused_its_certificate() {
    let files = Files::new();
    files.self_signed("elsewhere", P_256, "");
    files.issue("stranger", P_256, "elsewhere", LEAF);
    let ((primary, port), (replica, _)) = (files.start("ca", "ca"), files.start("stranger", "ca"));
    follow(&replica, port);
    wait_for_log(&primary, "no authority in tls-ca-cert-file has signed it");
    wait_for_log(&replica, &format!("to 127.0.0.1:{port} failed: the peer does not trust the authority"));
}
