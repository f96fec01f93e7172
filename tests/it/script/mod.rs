//! Lua scripts and functions.

mod busy;
mod eval;
mod extensions;
mod function;
mod sandbox;

use crate::support::{Client, Server};

/// Runs a script without keys. An error is cut before the ` script: <digest>` that follows its text.
#[track_caller]
fn eval(db: &mut Client, script: &str) -> String {
    let reply = db.call(&["EVAL", script, "0"]).to_string();
    reply.rsplit_once(" script: ").map_or(&reply[..], |(text, _)| text).to_owned()
}

/// Checks lines of the form `script => reply` on one server, and reports all that fail.
#[track_caller]
fn expect_all(cases: &str) {
    let server = Server::holdfast().start();
    let mut db = server.client();
    let failures = cases.trim().lines().filter_map(|case| {
        let (script, expected) = case.trim().rsplit_once(" => ").expect("a script and its reply");
        let reply = eval(&mut db, script);
        (reply != expected).then(|| format!("{script}\n  expected: {expected}\n  received: {reply}\n"))
    });
    let failures: String = failures.collect();
    assert!(failures.is_empty(), "{failures}");
}
