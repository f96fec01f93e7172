//! Tells systemd when the server is ready and when it stops, as `Type=notify` units expect.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io, thread};

use crate::config::{Config, Supervision};
use crate::durability::HasDurability;
use crate::order::Engine;

const SOCKET_VARIABLE: &str = "NOTIFY_SOCKET";
const LOADING_POLL: Duration = Duration::from_millis(20);

/// Whether there is a supervisor to report to. Such a server stays in the foreground.
pub fn is_supervised(config: &Config) -> bool {
    config.supervised != Supervision::No && env::var_os(SOCKET_VARIABLE).is_some()
}

/// Waits for the end, reporting on the way.
pub(super) fn attend(engine: &Engine) -> Result<(), String> {
    let (config, saving) = (engine.config(), engine.durability());
    if !is_supervised(&config) {
        if config.supervised == Supervision::Systemd {
            tracing::warn!(
                "supervised is systemd, but {SOCKET_VARIABLE} is not set: does the unit have Type=notify?"
            );
        }
        return saving.wait_for_end();
    }
    report("STATUS=Loading the data\n");
    while engine.status.is_loading() && saving.ending().is_none() {
        thread::sleep(LOADING_POLL);
    }
    if saving.ending().is_none() {
        report("STATUS=Ready to accept connections\nREADY=1\n");
    }
    let ending = saving.wait_for_end();
    report("STOPPING=1\n");
    ending
}

fn report(state: &str) {
    let send = || -> io::Result<usize> {
        let path = env::var_os(SOCKET_VARIABLE).unwrap_or_default();
        let address = match path.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(&path)?,
        };
        UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)
    };
    if let Err(error) = send() {
        tracing::warn!("Cannot notify systemd: {error}");
    }
}
