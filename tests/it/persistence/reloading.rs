//! What is written comes back: through `DEBUG`, through a restart, and from the files of earlier releases.

use std::fs;
use std::path::Path;

use super::{copy_tree, fill, observe, rewrite, run_all};
use crate::support::ledger::Ledger;
use crate::support::{Server, files, seeded_rng, shared_dir};

#[test]
fn every_type_survives_each_way_of_loading() {
    for preamble in ["yes", "no"] {
        let server = Server::holdfast().with_log("everysec").with("aof-use-rdb-preamble", preamble).start();
        let mut db = server.client();
        fill(&mut db, "a");
        run_all(&mut db, &["HPEXPIREAT along-hash 4000000000002 FIELDS 1 field-7"]);
        rewrite(&mut db);
        fill(&mut db, "b");
        let base = fs::read(&files::with_extension(&server.dir(), "rdb")[0]).unwrap();
        assert_eq!(base.starts_with(b"REDIS"), preamble == "yes");
        let before = observe(&mut db, &["a", "b"]);
        for command in ["DEBUG LOADAOF", "DEBUG RELOAD", "DEBUG LOADAOF"] {
            db.expect(command, "+OK");
            assert_eq!(observe(&mut db, &["a", "b"]), before, "after {command}");
        }
        let server = server.kill().with("shards", 3).start();
        assert_eq!(observe(&mut server.client(), &["a", "b"]), before);
        server.client().expect("HPEXPIRETIME along-hash FIELDS 2 field-7 field-8", "[:4000000000002, :-1]");
    }
}

/// With this many keys, several threads insert them.
#[test]
fn a_large_dump_loads_whole_into_any_number_of_shards() {
    let oracle = Server::oracle().with("rdbchecksum", "no").with("rdbcompression", "no").start();
    let mut db = oracle.client();
    fill(&mut db, "a");
    for number in [0, 3, 4] {
        let count = if number == 3 { 10 } else { 30_000 };
        run_all(&mut db, &[format!("SELECT {number}"), format!("DEBUG POPULATE {count} key 40")]);
    }
    run_all(&mut db, &["DEBUG SET-ACTIVE-EXPIRE 0", "SET gone 1 PX 200", "EXPIRE key:7 9000", "SAVE"]);
    db.wait_for("EXISTS gone", ":0");
    let (digest, dump) = (db.run("DEBUG DIGEST"), oracle.dir().join("dump.rdb"));
    for shards in [1, 3, 6] {
        let server = Server::holdfast().with("shards", shards).with_dump(&dump).with_log("no").start();
        assert_eq!(server.client().run("DEBUG DIGEST"), digest, "{shards} shards");
        assert_eq!(server.crash_and_restart().client().run("DEBUG DIGEST"), digest, "from our own base");
    }
    let (_, offset) = files::locate(&oracle.dir(), "key:29998");
    files::edit(&dump, |bytes| bytes[offset + 8] = b'9');
    let refusal = Server::holdfast().with_dump(&dump).start_refused();
    assert!(refusal.contains("'key:29999' occurs twice"), "{refusal}");
}

#[test]
fn reloading_under_writes_and_snapshots_loses_nothing() {
    let mut ledger = Ledger::new(&mut seeded_rng());
    let server = Server::holdfast().with_log("everysec").with("aof-use-rdb-preamble", "no").start();
    let ((), acknowledged) = ledger.write_during(server.port(), |progress| {
        for job in ["BGSAVE", "BGREWRITEAOF", "PING"].repeat(2) {
            for reload in ["DEBUG RELOAD", "DEBUG LOADAOF"] {
                progress.wait_for_steps(300);
                let mut db = server.client();
                run_all(&mut db, &[job, reload]);
                db.wait_for_saves();
            }
        }
    });
    ledger.assert_prefix(&mut server.client(), acknowledged);
    ledger.assert_prefix(&mut server.crash_and_restart().client(), acknowledged);
}

#[test]
fn a_reload_takes_its_options() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("SET k saved", "+OK");
    db.expect("DEBUG RELOAD NOSAVE", "-ERR Error trying to load the RDB dump...");
    run_all(&mut db, &["SAVE", "MSET k changed other 1", "DEBUG RELOAD NOSAVE NOFLUSH MERGE"]);
    db.expect("MGET k other", "['saved', '1']");
    db.expect("DEBUG RELOAD NOSAVE", "+OK");
    db.expect("MGET k other", "['saved', nil]");
    db.expect("DEBUG RELOAD SOON", "-ERR DEBUG RELOAD only supports...");
}

#[test]
fn a_key_that_expires_in_a_reload_stays_gone_in_the_log() {
    let server = Server::holdfast().with_log("always").start();
    let commands =
        ["DEBUG SET-ACTIVE-EXPIRE 0", "SET n 41 PX 1", "DEBUG SLEEP 0.01", "DEBUG RELOAD", "INCR n"];
    run_all(&mut server.client(), &commands);
    server.crash_and_restart().client().expect("GET n", "'1'");
}

#[test]
fn damage_to_a_base_of_commands_stops_start_up() {
    let server = Server::holdfast().with_log("always").with("aof-use-rdb-preamble", "no").start();
    run_all(&mut server.client(), &["SET k altered-here"]);
    rewrite(&mut server.client());
    let launcher = server.kill();
    let (base, offset) = files::locate(&launcher.dir(), "altered-here");
    let whole = fs::read(&base).unwrap();
    let altered = [&whole[..offset], b"A", &whole[offset + 1..]].concat();
    for damaged in [&altered, &whole[..offset + 14], b""] {
        fs::write(&base, damaged).unwrap();
        assert!(launcher.start_refused().contains("base"));
    }
}

/// The fixture has each type once in its base, under `base:`, and once in its two segments, under `log:`.
/// Its server was killed under `appendfsync always`, so the segments end in filler.
#[test]
fn a_directory_of_format_1_opens_whole() {
    let launcher = Server::holdfast().with_log("always");
    copy_tree(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1"), &launcher.dir());
    let server = launcher.start();
    let mut db = server.client();
    db.expect("DEBUG DIGEST", "+4d9403512321955ac8db9641c58aaea20bc0a040");
    for part in ["base", "log"] {
        db.expect(&format!("PEXPIRETIME {part}:volatile"), ":4000000000000");
        db.expect(&format!("HPEXPIRETIME {part}:hash FIELDS 1 f"), "[:4000000000001]");
        db.expect(&format!("XPENDING {part}:stream readers"), "[:1, '1-1', '1-1', [['reader', '1']]]");
        db.expect(&format!("FCALL {part}_function 0"), ":7");
    }
}

#[test]
#[ignore = "needs HOLDFAST_SHARED"]
fn the_corpus_loads_with_the_digests_of_redis() {
    let corpus = shared_dir().join("rdb-corpus");
    let (mut loaded, mut refused) = (0, 0);
    for row in fs::read_to_string(corpus.join("INDEX.tsv")).unwrap().lines().skip(1) {
        let [name, version, loads_in, _, digest, note] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let launcher = Server::holdfast().with("shards", 2).with_dump(&corpus.join(name));
        if let Some((_, module)) = note.split_once("needs ").filter(|_| note.starts_with("module")) {
            assert!(launcher.start_refused().contains(module.split(';').next().unwrap()), "{name}");
            refused += 1;
        } else if version == "80" {
            launcher.start().client().expect("HMGET hash2-hfe F1 F2 F3", "['V1', 'V2', 'V3']");
        } else if loads_in != "none" {
            let server = launcher.start();
            let commands = ["DEBUG DIGEST", "DEBUG RELOAD", "DEBUG DIGEST"];
            let replies: Vec<_> =
                server.client().pipeline(&commands).iter().map(|reply| reply.text()).collect();
            assert_eq!(replies, [digest, "OK", digest], "{name}");
            loaded += 1;
        }
    }
    assert_eq!((loaded, refused), (77, 7));
}
