//! The standard tools run against Holdfast without an error.

use std::fs;
use std::process::Command;

use crate::support::programs::{against, memtier, run_cleanly};
use crate::support::{Server, holdfast_binary};

const SHARD_COUNTS: [usize; 3] = [1, 2, 4];

#[test]
fn redis_cli_works_in_its_usual_modes() {
    let input = tempfile::NamedTempFile::new().unwrap();
    fs::write(&input, (0..1000).map(|n| format!("SET key:{n} {n}\r\n")).collect::<String>()).unwrap();
    for shards in SHARD_COUNTS {
        let server = Server::holdfast().with("shards", shards).start();
        let cli = |arguments| against(server.port(), "redis-cli", arguments);
        assert!(run_cleanly(cli("--pipe").stdin(input.reopen().unwrap())).contains("replies: 1000"));
        assert_eq!(run_cleanly(&mut cli("-3 MGET key:1 key:2")), "1\n2\n");
        assert_eq!(run_cleanly(&mut cli("-n 1 DBSIZE")), "0\n");
        assert_eq!(run_cleanly(&mut cli("--scan --pattern key:1??")).lines().count(), 100);
        assert!(run_cleanly(&mut cli("--bigkeys")).contains("1000 strings with 2890 bytes"));
    }
}

#[test]
fn the_default_redis_benchmark_suite_runs() {
    for shards in SHARD_COUNTS {
        let server = Server::holdfast().with("shards", shards).start();
        let report = run_cleanly(&mut against(server.port(), "redis-benchmark", "-n 700 --csv"));
        assert!(report.contains("LRANGE_600") && report.contains("MSET"), "{report}");
        server.client().expect("GET counter:__rand_int__", "'700'");
    }
}

#[test]
#[ignore = "needs memtier_benchmark"]
fn memtier_runs_in_both_protocols() {
    let memtier = memtier();
    for shards in SHARD_COUNTS {
        let server = Server::holdfast().with("shards", shards).with_log("everysec").start();
        for options in ["--protocol=redis --pipeline=1", "--protocol=resp3 --pipeline=32"] {
            let arguments =
                format!("-t 2 -c 10 -n 300 --ratio=1:1 --key-maximum=100 --key-pattern=S:S {options}");
            run_cleanly(&mut against(server.port(), &memtier, &arguments));
        }
        assert!(server.client().run("DBSIZE").integer() >= 100);
    }
}

#[test]
#[ignore = "needs memtier_benchmark"]
fn memtier_verifies_imported_data_after_a_crash() {
    let memtier = memtier();
    let data = tempfile::NamedTempFile::new().unwrap();
    let rows = (0..2000).map(|n| {
        let (key, value) = (format!("key{n}"), format!("value{n}").repeat(1 + n % 40));
        format!("0, 0, 0, {}, 0, 0, 0, {}, {key}, {value}\n", value.len() + 2, key.len())
    });
    let header = "dumpflags, time, exptime, nbytes, nsuffix, it_flags, clsid, nkey, key, data\n";
    fs::write(&data, rows.fold(header.to_owned(), |text, row| text + &row)).unwrap();
    let import = format!(
        "--hide-histogram -t 1 -c 1 -n 2000 --ratio=1:0 --pipeline=16 --data-import={}",
        data.path().display()
    );
    for shards in SHARD_COUNTS {
        let server = Server::holdfast().with("shards", shards).with_log("everysec").start();
        let report = run_cleanly(&mut against(server.port(), &memtier, &format!("{import} --data-verify")));
        assert!(report.contains("2000       keys verified success"), "{report}");
        let server = server.crash_and_restart();
        let report = run_cleanly(&mut against(server.port(), &memtier, &format!("{import} --verify-only")));
        assert!(report.contains("2000       keys verified success"), "{report}");
    }
}

#[test]
#[ignore = "needs memtier_benchmark"]
fn the_benchmark_reports_every_server() {
    let mut bench = Command::new("python3");
    bench.current_dir(env!("CARGO_MANIFEST_DIR")).env("HOLDFAST_BINARY", holdfast_binary());
    let report = run_cleanly(
        bench.args("-B -m bench --rounds 1 --seconds 1 --keys 1000 --pipeline 4 --aof everysec".split(' ')),
    );
    for row in ["pipeline 4, AOF everysec", "  Redis  ", "  Holdfast, 1 shard", "  Holdfast, 2 shards"] {
        assert!(report.lines().any(|line| line.starts_with(row)), "{report}");
    }
}
