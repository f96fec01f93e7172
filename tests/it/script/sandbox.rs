use super::{eval, expect_all};
use crate::support::Server;

#[test]
fn nothing_shared_can_be_changed() {
    expect_all(
        r#"
        x = 1 => -ERR user_script:1: Attempt to modify a readonly table
        redis.call = nil => -ERR user_script:1: Attempt to modify a readonly table
        getfenv(pcall).redis = nil => -ERR user_script:1: Attempt to modify a readonly table
        getmetatable(_G).__index = nil => -ERR user_script:1: Attempt to modify a readonly table
        getmetatable('').__index.len = nil => -ERR user_script:1: Attempt to modify a readonly table
        select(2, pairs(math)).pi = 3 => -ERR user_script:1: Attempt to modify a readonly table
        select(2, next(getmetatable(''))).len = nil => -ERR user_script:1: Attempt to modify a readonly table
        rawget(_G, 'cjson').null = 1 => -ERR user_script:1: Attempt to modify a readonly table
        rawset(_G, 'x', 1) => -ERR Attempt to modify a readonly table
        table.insert(bit, 1) => -ERR Attempt to modify a readonly table
        setmetatable(string, nil) => -ERR Attempt to modify a readonly table
        setfenv(0, {}) => nil
        return type(redis.call) => 'function'
        "#,
    );
}

#[test]
fn own_tables_and_reading_work_as_ever() {
    expect_all(
        r#"
        local t = setmetatable({}, {}) rawset(t, 1, 'a') table.insert(t, 'b') return {t, next(t)} => [['a', 'b'], :1, 'a']
        local names = {} for name in pairs(os) do names[#names + 1] = name end return names => ['clock']
        KEYS[1] = 'k' return {KEYS[1], _G._G == _G, rawget(_G, 'absent') == nil, ('x'):rep(2)} => ['k', :1, :1, 'xx']
        return {xpcall(function() error('a', 0) end, string.upper)} => [nil, 'A']
        local co = coroutine.wrap(function() coroutine.yield(redis.call('PING')) end) return co() => +PONG
        local parts = {'return ', '7'} return load(function() return table.remove(parts, 1) end)() => :7
        return {unpack({1, 2, 3}, 2)} => [:2, :3]
        rawset(1) => -ERR user_script:1: bad argument #1 to 'rawset' (table expected, got number)
        "#,
    );
}

#[test]
fn files_processes_and_bytecode_are_out_of_reach() {
    expect_all(
        r#"
        for _, name in ipairs{'io', 'debug', 'require', 'package', 'dofile', 'loadfile', 'newproxy'} do assert(not rawget(_G, name)) end => nil
        os.execute() => -ERR user_script:1: attempt to call field 'execute' (a nil value)
        return select(2, loadstring(string.dump(function() end), '=x')) => 'x:1: unexpected symbol near \'char(27)\''
        local code = string.dump(function() end) return load(function() local all = code code = nil return all end) => nil
        "#,
    );
}

#[test]
fn no_depth_overflows_the_stack() {
    expect_all(
        r#"
        local function f() return 1 + f() end f() => -ERR user_script:1: stack overflow
        local function f() string.gsub('a', 'a', f) end f() => -ERR C stack overflow
        string.find(('a'):rep(1e6), ('a?'):rep(1e6)) => -ERR user_script:1: pattern too complex
        return string.find(('a?'):rep(1e5), ('a?'):rep(1e5), 1, true) => :1
        unpack({}, -2^31, 2^31 - 1) => -ERR user_script:1: too many results to unpack
        local json = cjson.new() json.decode_max_depth(1e9) json.decode(('['):rep(1e6)) => -ERR user_script:1: Found too many nested data structures (2001) at character 2001
        local json, t = cjson.new(), {} t.t = t json.encode_max_depth(1e9) json.encode(t) => -ERR user_script:1: Cannot serialise, excessive nesting (2001)
        return (pcall(cmsgpack.unpack, ('\145'):rep(1e6))) => nil
        return (pcall(cmsgpack.unpack, ('\1'):rep(1e6))) => nil
        return (pcall(struct.unpack, ('b'):rep(1e5), ('x'):rep(1e5))) => nil
        local function f(n) if n > 0 then string.gsub('a', 'a', function() f(n - 1) end) else pcall(cmsgpack.unpack, ('\145'):rep(1e6)) end end f(190) => nil
        "#,
    );
}

#[test]
fn a_result_that_holds_itself_ends_in_an_error() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    // The test's own reader recurses too.
    let reader = std::thread::Builder::new().stack_size(64 << 20).spawn(move || {
        assert!(
            eval(&mut db, "local t = {} t[1], t[2] = t, t return t")
                .contains("[-ERR reached lua stack limit")
        );
        db.expect("PING", "+PONG");
    });
    reader.unwrap().join().unwrap();
}
