//! `MULTI`, `EXEC` and `WATCH` keep their all-or-nothing rules across shards.

use crate::support::Server;

#[test]
fn a_command_refused_while_queueing_aborts_the_transaction() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    for (refused, error) in
        [("NOSUCH", "-ERR unknown command..."), ("GET", "-ERR wrong number of arguments...")]
    {
        db.expect("MULTI", "+OK");
        db.expect(refused, error);
        db.expect("SET y 1", "+QUEUED");
        db.expect("EXEC", "-EXECABORT Transaction discarded because of previous errors.");
        db.expect("EXISTS y", ":0");
    }
}

#[test]
fn a_command_that_fails_while_running_does_not_stop_the_rest() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.pipeline(&["MULTI", "SET a x", "INCR a", "SELECT 1", "SET b 2"]);
    db.expect("EXEC", "[+OK, -ERR value is not an integer or out of range, +OK, +OK]");
    db.expect("MGET a b", "[nil, '2']");
}

#[test]
fn only_a_real_change_to_a_watched_key_aborts() {
    for routing in ["auto", "post", "borrow"] {
        let server = Server::holdfast().with("cross-shard-routing", routing).start();
        let (mut db, mut other) = (server.client(), server.client());
        for (interference, outcome) in [
            ("SET w 2", "*nil"),
            ("SET w 1", "*nil"),
            ("SET w 2 NX", "[+OK, +OK]"),
            ("LPUSH w 2", "[+OK, +OK]"),
            ("GET w", "[+OK, +OK]"),
            ("DEL absent", "[+OK, +OK]"),
            ("MSET x 1 absent 1", "*nil"),
            ("EXPIRE w 100", "*nil"),
            ("RENAME w x", "*nil"),
            ("FLUSHALL", "*nil"),
            ("SWAPDB 0 1", "*nil"),
        ] {
            db.pipeline(&["FLUSHALL", "SET w 1", "WATCH w absent"]);
            other.run(interference);
            let replies = db.pipeline(&["MULTI", "SET a 1", "SET b 1", "EXEC"]);
            assert_eq!(replies[3].to_string(), outcome, "{interference}, routing {routing}");
        }
    }
}

#[test]
fn a_watched_key_that_expires_aborts() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    db.pipeline(&["SET w 1 PX 500", "WATCH w", "MULTI", "PING"]);
    server.client().wait_for("KEYS *", "[]");
    db.expect("EXEC", "*nil");
}
