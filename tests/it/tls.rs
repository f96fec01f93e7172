//! TLS, with `redis-cli` as the client and certificates from `openssl`.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::support::{Launcher, Server};

/// Makes `ca`, a `server` and a `client` that it signed, and a `stranger` that it did not.
pub fn make_certificates() -> TempDir {
    let dir = TempDir::new().unwrap();
    for name in ["ca", "server", "client", "stranger"] {
        let signer = if ["server", "client"].contains(&name) { "-CA ca.crt -CAkey ca.key" } else { "" };
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} -keyout {name}.key \
             -out {name}.crt -addext basicConstraints=CA:{} {signer}",
            name == "ca"
        );
        let made =
            Command::new("openssl").args(arguments.split_whitespace()).current_dir(&dir).output().unwrap();
        assert!(made.status.success(), "{made:?}");
    }
    dir
}

fn launcher(certificates: &Path) -> (Launcher, u16) {
    with_tls(Server::holdfast(), certificates)
}

/// Also returns the port for TLS.
pub fn with_tls(launcher: Launcher, certificates: &Path) -> (Launcher, u16) {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let files =
        [("tls-cert-file", "server.crt"), ("tls-key-file", "server.key"), ("tls-ca-cert-file", "ca.crt")];
    let with_file = |launcher: Launcher, (name, file): (&str, &str)| {
        launcher.with(name, certificates.join(file).display())
    };
    (files.into_iter().fold(launcher.with("tls-port", port), with_file), port)
}

pub fn redis_cli(certificates: &Path, port: u16, arguments: &str, input: &[u8]) -> String {
    let arguments = format!("-p {port} --tls --cacert ca.crt {arguments}");
    let mut command = Command::new("redis-cli");
    command.args(arguments.split_whitespace()).current_dir(certificates);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap().trim_end().to_owned()
}

#[test]
fn only_clients_with_a_trusted_certificate_are_served() {
    let certificates = make_certificates();
    let (launcher, port) = launcher(certificates.path());
    let server = launcher.with_log("everysec").start();
    let cli = |arguments: &str, input: &[u8]| redis_cli(certificates.path(), port, arguments, input);
    let value = "0123456789".repeat(500_000);
    assert_eq!(cli("--cert client.crt --key client.key -x SET big", value.as_bytes()), "OK");
    assert!(cli("--cert client.crt --key client.key GET big", b"") == value);
    assert_eq!(cli("SET intruder 1", b""), "");
    assert_eq!(cli("--cert stranger.crt --key stranger.key SET intruder 1", b""), "");
    TcpStream::connect(("127.0.0.1", port)).unwrap().write_all(b"SET intruder 1\r\n").unwrap();
    let mut plain = server.client();
    crate::support::wait_until("the others are gone", || plain.info("connected_clients") == "1");
    plain.expect("DBSIZE", ":1");
}

#[test]
fn client_certificates_can_be_optional_or_unused() {
    let certificates = make_certificates();
    for choice in ["optional", "no"] {
        let (launcher, port) = launcher(certificates.path());
        let _server = launcher.with("tls-auth-clients", choice).with("tls-protocols", "TLSv1.2").start();
        assert_eq!(redis_cli(certificates.path(), port, "PING", b""), "PONG");
    }
}

#[test]
fn a_cluster_client_is_told_the_port_of_its_own_kind() {
    let certificates = make_certificates();
    let (launcher, port) = launcher(certificates.path());
    let server = launcher.with("tls-auth-clients", "no").with("cluster-enabled", "yes").start();
    assert!(redis_cli(certificates.path(), port, "CLUSTER NODES", b"").contains(&format!(":{port}@")));
    assert!(server.client().run("CLUSTER NODES").text().contains(&format!(":{}@", server.port())));
}

#[test]
fn a_wrong_key_or_a_missing_file_stops_start_up() {
    let certificates = make_certificates();
    for (setting, file) in
        [("tls-key-file", "client.key"), ("tls-cert-file", "absent.crt"), ("tls-ca-cert-file", "ca.key")]
    {
        let refusal = launcher(certificates.path())
            .0
            .with(setting, certificates.path().join(file).display())
            .start_refused();
        assert!(refusal.contains(file), "{refusal}");
    }
}
