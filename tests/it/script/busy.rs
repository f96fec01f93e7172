use crate::support::{Client, Server};

const BUSY: &str = "-BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.";

/// Starts a script, and waits until a client of each core is told that it is busy.
fn start_script(server: &Server, script: &str) -> (Client, Client) {
    let (mut runner, mut others) = (server.client(), [(); 4].map(|()| server.client()));
    runner.send(&format!("EVAL \"{script}\" 0"));
    others.iter_mut().for_each(|other| other.wait_for("GET k", BUSY));
    let [other, ..] = others;
    (runner, other)
}

#[test]
fn a_script_that_has_not_written_can_be_killed() {
    for shards in [1, 4] {
        let server = Server::holdfast().with("shards", shards).with("busy-reply-threshold", 10).start();
        for script in [
            "while true do end",
            "while true do pcall(function() while true do redis.call('PING') end end) end",
            "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
            "local function spin() while true do end end while true do xpcall(spin, spin) end",
        ] {
            let (mut runner, mut other) = start_script(&server, script);
            other.expect("FUNCTION KILL", BUSY);
            other.expect("SCRIPT KILL", "+OK");
            runner.expect_next("-ERR Script killed by user with SCRIPT KILL... script: ...");
            runner.expect("EVAL 'for i = 1, 1000 do end return 1' 0", ":1");
            other.expect("SCRIPT KILL", "-NOTBUSY No scripts in execution right now.");
        }
    }
}

#[test]
fn a_killed_script_writes_nothing() {
    let server = Server::holdfast().with("busy-reply-threshold", 10).start();
    let script =
        "coroutine.resume(coroutine.create(function() while true do end end)) redis.call('SET', 'k', 1)";
    let (mut runner, mut other) = start_script(&server, script);
    other.expect("SCRIPT KILL", "+OK");
    runner.expect_next("-ERR Script killed...");
    other.expect("GET k", "nil");
}

#[test]
fn only_a_shutdown_ends_a_script_that_has_written_and_its_writes_are_dropped() {
    for shards in [1, 4] {
        let server = Server::holdfast()
            .with("shards", shards)
            .with_log("everysec")
            .with("busy-reply-threshold", 10)
            .start();
        server.client().expect("SET k before", "+OK");
        let (mut runner, mut other) =
            start_script(&server, "redis.call('SET', 'k', 'half') while true do end");
        other.expect("SCRIPT KILL", "-UNKILLABLE ...");
        other.expect("SHUTDOWN", BUSY);
        other.send("SHUTDOWN NOSAVE");
        runner.expect_closed();
        server.wait_for_exit().start().client().expect("GET k", "'before'");
    }
}

#[test]
fn a_running_function_is_described_and_killed() {
    let server = Server::holdfast().with("busy-reply-threshold", 10).start();
    let (mut runner, mut other) = (server.client(), server.client());
    runner.expect(
        "FUNCTION LOAD \"#!lua name=l\nredis.register_function('spin', function() while true do end end)\"",
        "'l'",
    );
    runner.send("FCALL spin 0 a");
    other.wait_for("GET k", &BUSY.replace("SCRIPT", "FUNCTION"));
    other.expect(
        "FUNCTION STATS",
        "['running_script', ['name', 'spin', 'command', ['FCALL', 'spin', '0', 'a'], 'duration_ms', ...",
    );
    other.expect("FUNCTION KILL", "+OK");
    runner.expect_next("-ERR Script killed by user with SCRIPT KILL... script: spin, on @user_function:2.");
}
