use super::{eval, expect_all};
use crate::support::Server;

#[test]
fn results_convert_as_in_redis() {
    expect_all(
        r#"
        return {3.7, -3.7, 'a\0b', true, false, {}, {{1}}, nil, 9} => [:3, :-3, 'a\x00b', :1, nil, [], [[:1]]]
        return {1e300, 0/0, print == nil} => -ERR user_script:1: Script attempted to access nonexistent global variable 'print'
        return {{ok = 'a\r\nb'}, {err = 'X y'}, {double = 1.5}, {big_number = '1\n2'}} => [+a  b, -X y, '1.5', '1 2']
        return {{map = {a = 1}}, {set = {b = 1}}, {ok = 1, 2}, tostring} => [['a', :1], ['b'], [:2], nil]
        return setmetatable({}, {__index = error}) => []
        return {redis.error_reply('lone'), redis.error_reply('-MY own')} => [-ERR lone, -MY own]
        return {redis.status_reply('FINE'), redis.status_reply(1)} => [+FINE, -ERR wrong number or type of arguments]
        return {type(redis.call('GET', 'absent')), redis.call('SET', 'k', 1).ok} => ['boolean', 'OK']
        redis.call('MSET', 'a', 2^53 - 1, 'b', 0.1, 'c', -0, 'd', 1e30) return server.call('MGET', 'a', 'b', 'c', 'd') => ['9007199254740991', '0.1', '0', '1e+30']
        redis.setresp(3) return {type(redis.call('GET', 'absent')), false} => ['nil', :0]
        redis.call('HSET', 'h', 'f', 'v') redis.setresp(3) return redis.call('HGETALL', 'h').map.f => 'v'
        redis.call('SADD', 's', 'm') redis.setresp(3) return redis.call('SMEMBERS', 's').set.m => :1
        redis.call('ZADD', 'z', 'inf', 'm') redis.setresp(3) return redis.call('ZSCORE', 'z', 'm').double == 1/0 => :1
        local first = redis.call('TIME') for i = 1, 1e4 do end return first[2] == redis.call('TIME')[2] => :1
        return redis.call('BLPOP', 'absent', 0) => nil
        return {redis.sha1hex(''), redis.replicate_commands(), redis.acl_check_cmd('get', 'k')} => ['da39a3ee5e6b4b0d3255bfef95601890afd80709', :1, :1]
        "#,
    );
}

#[test]
fn errors_read_as_in_redis() {
    expect_all(
        r#"
        error('boom') => -ERR user_script:1: boom
        error({err = 'MY own'}) => -MY own
        error() => -ERR nil
        error({}) => -ERR unknown error
        redis.call() => -ERR Please specify at least one argument for this redis lib call
        redis.call('GET', {}) => -ERR Lua redis lib command arguments must be strings or integers
        redis.call('NOSUCH') => -ERR Unknown Redis command called from script
        redis.call('GET') => -ERR Wrong number of args calling Redis command from script
        redis.call('MULTI') => -ERR This Redis command is not allowed from script
        redis.call('SET', 'k', 'v') return redis.pcall('INCR', 'k').err => 'ERR value is not an integer or out of range'
        return {pcall(redis.call, 'INCR', 'k')} => [nil, 'ERR value is not an integer or out of range']
        redis.setresp(4) => -ERR RESP version must be 2 or 3.
        redis.log(9, 'x') => -ERR Invalid log level.
        return ( => -ERR Error compiling script (new function): user_script:1: unexpected symbol near '<eof>'
        "#,
    );
}

#[test]
fn an_error_names_its_script_and_line() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    let digest = db.call(&["SCRIPT", "LOAD", "#!lua\n\nredis.call('SELECT', 99)"]).text();
    let expected = format!("-ERR DB index is out of range script: {digest}, on @user_script:3.");
    db.expect(&format!("EVALSHA {} 0", digest.to_uppercase()), &expected);
    assert!(db.run("INFO errorstats").text().contains("errorstat_ERR:count=1\r\n"));
}

#[test]
fn resp3_clients_get_typed_results() {
    let server = Server::holdfast().start();
    let mut db = server.client().resp3();
    let script = "return {{map = {a = {double = 2.5}}}, {set = {b = 1}}, {big_number = '12'}, true, false,
        {verbatim_string = {format = 'md', string = 'x'}}}";
    assert_eq!(eval(&mut db, script), "[{'a': ,2.5}, ~['b'], (12, :1, _, ='md :x']");
    assert_eq!(eval(&mut db, "redis.setresp(3) return {true, false}"), "[#t, #f]");
}

#[test]
fn keys_need_no_declaring_and_the_caller_keeps_its_database() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("EVAL 'return {KEYS, ARGV}' 1 k a b", "[['k'], ['a', 'b']]");
    db.expect("EVAL 'return 1' 2 k", "-ERR Number of keys can't be greater than number of args");
    db.expect("EVAL 'return 1' -1", "-ERR Number of keys can't be negative");
    eval(&mut db, "redis.call('SELECT', 1) for i = 1, 50 do redis.call('INCR', 'k' .. i) end");
    db.expect("DBSIZE", ":0");
    db.expect("SELECT 1", "+OK");
    db.expect("DBSIZE", ":50");
}

#[test]
fn a_blocked_client_is_served_when_the_script_ends() {
    let server = Server::holdfast().start();
    let (mut db, mut waiter) = (server.client(), server.client());
    waiter.send("BLPOP queue 0");
    crate::support::wait_until("the client blocks", || db.info("blocked_clients") == "1");
    assert_eq!(
        eval(&mut db, "redis.call('LPUSH', 'queue', 'a') return redis.call('LPUSH', 'queue', 'b')"),
        ":2"
    );
    waiter.expect_next("['queue', 'b']");
}

#[test]
fn read_only_scripts_cannot_write() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    let refusal = "-ERR Write commands are not allowed from read-only scripts.";
    for words in ["'SET', 'k', 1", "'PUBLISH', 'c', 1", "'PFCOUNT', 'k'"] {
        db.expect(&format!("EVAL_RO \"return redis.pcall({words})\" 0"), refusal);
        assert_eq!(eval(&mut db, &format!("#!lua flags=no-writes\nredis.call({words})")), refusal);
    }
    db.expect(
        "EVAL_RO '#!lua\nreturn 1' 0",
        "-ERR Can not execute a script with write flag using *_ro command.",
    );
    db.expect("EVAL '#!lua flags=what\n' 0", "-ERR Unexpected flag in script shebang: what");
}

#[test]
fn only_scripts_that_were_never_loaded_are_evicted() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    let loaded = db.run("SCRIPT LOAD 'return -1'").text();
    let [first, second] =
        [0, 1].map(|n| db.run(&format!("EVAL \"return redis.sha1hex('return {n}')\" 0")).text());
    let evals = (0..500).chain([0, 500]).map(|n| format!("EVAL 'return {n}' 0"));
    db.pipeline(&evals.collect::<Vec<_>>());
    db.expect(&format!("SCRIPT EXISTS {loaded} {first} {second} short"), "[:1, :1, :0, :0]");
    db.expect("SCRIPT FLUSH", "+OK");
    db.expect(&format!("EVALSHA {loaded} 0"), "-NOSCRIPT No matching script. Please use EVAL.");
}

#[test]
fn effects_survive_a_crash_even_if_the_script_failed() {
    let server = Server::holdfast().with_log("always").start();
    let mut db = server.client();
    let script = "redis.call('SET', 'drawn', math.random())
        redis.set_repl(redis.REPL_NONE) redis.call('SET', 'scratch', 1) redis.set_repl(redis.REPL_ALL)
        redis.call('SELECT', 2) redis.call('INCR', 'n') error('late')";
    assert_eq!(eval(&mut db, script), "-ERR user_script:3: late");
    db.expect("SET after 1", "+OK");
    let drawn = db.run("GET drawn");

    let server = server.crash_and_restart();
    let mut db = server.client();
    db.expect("MGET drawn scratch after", &format!("[{drawn}, '1', '1']"));
    db.expect("SELECT 2", "+OK");
    db.expect("GET n", "'1'");
}

#[test]
fn the_garbage_of_a_large_script_is_freed_at_once() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    assert_eq!(
        db.call(&["EVAL", "return #(ARGV[1] .. 'x')", "0", &"a".repeat(8 << 20)]).integer(),
        (8 << 20) + 1
    );
    assert_eq!(eval(&mut db, "return collectgarbage('count') < 200"), ":1");
}

const WRITE: &str = "return redis.call('SET', 'k', 1)";

#[test]
fn past_maxmemory_a_script_is_refused_only_its_first_write() {
    let server = Server::holdfast().with("maxmemory", 1).start();
    let mut db = server.client();
    let refusal = "-OOM command not allowed when used memory > 'maxmemory'.";
    assert_eq!(eval(&mut db, WRITE), refusal);
    assert_eq!(eval(&mut db, "#!lua\nreturn 1"), refusal);
    assert_eq!(eval(&mut db, "#!lua flags=no-writes\nreturn redis.call('GET', 'k')"), "nil");
    assert_eq!(eval(&mut db, &format!("#!lua flags=allow-oom\n{WRITE}")), "+OK");
    assert_eq!(eval(&mut db, &format!("redis.call('DEL', 'k') {WRITE}")), "+OK");
}

#[test]
fn after_a_failed_save_scripts_read_but_do_not_write() {
    let server = Server::holdfast().with("save", "3600 1").start();
    let mut db = server.client();
    std::fs::create_dir(server.dir().join("dump.rdb")).unwrap();
    db.run("BGSAVE");
    crate::support::wait_until("the save fails", || db.info("rdb_last_bgsave_status") == "err");
    assert!(eval(&mut db, WRITE).starts_with("-MISCONF "));
    assert!(eval(&mut db, "#!lua flags=allow-oom\nreturn 1").starts_with("-MISCONF "));
    assert_eq!(eval(&mut db, "return redis.call('GET', 'k')"), "nil");
}

#[test]
fn time_spent_in_lua_is_not_blamed_on_the_next_command() {
    let server = Server::holdfast().with("slowlog-log-slower-than", 200_000).start();
    let mut db = server.client();
    eval(&mut db, "local start = os.clock() while os.clock() - start < 0.3 do end redis.call('ECHO', 1)");
    let entries = db.run("SLOWLOG GET").to_string();
    assert!(entries.contains("['EVAL', ") && !entries.contains("['ECHO', "), "{entries}");
}
