use super::{eval, expect_all};
use crate::support::{Server, seeded_rng};

#[test]
fn json_is_written_and_read_as_in_redis() {
    expect_all(
        r#"
        return cjson.encode({1, 'a/\n\1', true, cjson.null, {}, {k = 0.1}, {[3] = 1}, 2^53}) == [[[1,"a\/\n\u0001",true,null,{},{"k":0.1},[null,null,1],9.007199254741e+15]].."]" => :1
        return cjson.decode([[{"a": [1e2, "\ud83d\ude00\t", -0x10, false]}]]).a => [:100, '\xf0\x9f\x98\x80\t', :-16, nil]
        cjson.encode({[20] = 1}) => -ERR user_script:1: Cannot serialise table: excessively sparse array
        cjson.encode(0/0) => -ERR user_script:1: Cannot serialise number: must not be NaN or Inf
        cjson.decode('[1,]') => -ERR user_script:1: Expected value but found T_ARR_END at character 4
        local json = cjson.new() json.encode_number_precision(2) return {json.encode(1.234), cjson.encode(1.234)} => ['1.2', '1.234']
        local json = cjson.new() return {json.encode_invalid_numbers('null'), json.encode(1/0), json.encode_sparse_array(true)} => ['null', 'null', :1, :2, :10]
        "#,
    );
}

#[test]
fn the_other_libraries_give_what_redis_gives() {
    expect_all(
        r#"
        return cmsgpack.pack({1, -33, 256, 0.5}, {k = true}, nil) => '\x94\x01\xd0\xdf\xcd\x01\x00\xca?\x00\x00\x00\x81\xa1k\xc3\xc0'
        return {cmsgpack.unpack_limit('\1\2\3', 1, 1)} => [:2, :2]
        cmsgpack.unpack('\220\255\255') => -ERR user_script:1: Missing bytes in input.
        cmsgpack.unpack('\129\192\1') => -ERR table index is nil
        return struct.pack('>Hc0!4is', 2, 'ab', -2, 'z') => '\x00\x02ab\xff\xff\xff\xfez\x00'
        return {struct.unpack('<Bc0h', '\2ab\254\255')} => ['ab', :-2, :6]
        return {bit.tobit(2^32 + 5), bit.band(-1, 255, 15), bit.rshift(-1, 28), bit.tohex(255, -4)} => [:5, :15, :15, '00FF']
        math.randomseed(42) return {math.random(1000), math.random(5, 500)} => [:745, :174]
        math.random(0) => -ERR user_script:1: bad argument #1 to 'random' (interval is empty)
        "#,
    );
}

const JSON: &[&str] = &[
    "[",
    "]",
    "{",
    "}",
    ",",
    ":",
    " ",
    "\"",
    "\"k\"",
    "\"k\":",
    "1",
    "0",
    "-",
    ".",
    "e",
    "+",
    "1e300",
    "null",
    "true",
    "inf",
    "nan",
    "\\",
    "\\u00e9",
    "\\ud83d",
    "\\ude00",
    "\\n",
    "/",
    "0.000012345678901234567",
    "[1,2]",
    "{\"a\":1,\"b\":[]}",
];
const FORMATS: &[&str] =
    &["b", "B", "h", "H", "i3", "I", "l", "d", "f", "x", "c2", "s", "<", ">", "!", "!2", " ", "?"];

/// Each takes `ARGV[1]`, and shows a result or an error as text that a small difference would change.
const PROBES: [&str; 4] = [
    "local ok, value = pcall(cjson.decode, ARGV[1])
     return {ok and select(2, pcall(cjson.encode, value)) or value, cmsgpack.pack(value)}",
    "return cmsgpack.pack(pcall(cmsgpack.unpack, ARGV[1]))",
    "local ok, packed = pcall(struct.pack, ARGV[1], -70000.5, 300, 2^40, -1, 25)
     return {packed, cmsgpack.pack(pcall(struct.size, ARGV[1])), cmsgpack.pack(pcall(struct.unpack, ARGV[1], packed))}",
    "local n = tonumber(ARGV[1])
     math.randomseed(n % 2^31)
     return {cjson.encode(n), cmsgpack.pack(n, -n), bit.tohex(bit.ror(n, n)), bit.bswap(n), math.random(1e6)}",
];

#[test]
fn random_input_gives_what_stock_redis_gives() {
    let mut rng = seeded_rng();
    let servers = [Server::holdfast().start(), Server::oracle().start()];
    let mut clients = servers.each_ref().map(Server::client);
    for round in 0..6000 {
        let mut pieces = |pieces: &[&str]| -> Vec<u8> {
            (0..rng.usize(1..6)).flat_map(|_| pieces[rng.usize(..pieces.len())].bytes()).collect()
        };
        let input = match round % PROBES.len() {
            0 => pieces(JSON),
            1 => {
                (0..rng.usize(..12)).map(|_| if rng.bool() { rng.u8(..4) } else { rng.u8(0x80..) }).collect()
            }
            2 => pieces(FORMATS),
            _ => {
                ((rng.u64(..) >> rng.u32(..64)) as f64 / 10f64.powi(rng.i32(0..3).pow(3))).to_string().into()
            }
        };
        let command = [b"EVAL", PROBES[round % PROBES.len()].as_bytes(), b"0", &input];
        let [ours, theirs] = clients.each_mut().map(|client| client.call(&command));
        assert_eq!(ours, theirs, "probe {} on {}", round % PROBES.len(), input.escape_ascii());
    }
    // Tables iterate in the same order, so JSON objects are the same text.
    let script = "return cjson.encode({id = 1, name = 2, data = 3, opts = 4, timestamp = 5, [7] = 6,
        [('a'):rep(40)] = 7, [('b'):rep(41)] = 8, [('c'):rep(99)] = 9})";
    assert_eq!(eval(&mut clients[0], script), eval(&mut clients[1], script));
}
