//! `INFO`, `MEMORY`, `LATENCY` and `ROLE`.

use crate::support::{Client, Server, report_skip, wait_until};

fn figure(db: &mut Client, field: &str) -> f64 {
    db.info(field).parse().expect("a number")
}

#[test]
fn the_shards_section_shows_where_keys_are() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("MSET {a}1 v {a}2 v {a}3 v", "+OK");
    let text = db.run("INFO shards").text();
    let count = |part: &str| text.lines().filter(|line| line.contains(part)).count();
    assert_eq!((count(":keys=3,"), count(":keys=0,"), count(",connections=1,")), (1, 3, 1), "{text}");
    db.expect("ROLE", "['master', :0, []]");
    db.expect("MODULE LIST", "[]");
}

#[test]
fn rates_rise_with_traffic_and_fall_without_it() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    wait_until("the rate rises", || {
        db.pipeline(&["PING"; 500]);
        figure(&mut db, "instantaneous_ops_per_sec") > 400.0
    });
    wait_until("the rate falls", || figure(&mut db, "instantaneous_ops_per_sec") < 300.0);
    assert!(figure(&mut db, "used_cpu_user") + figure(&mut db, "used_cpu_sys") > 0.0);
}

#[test]
fn memory_is_accounted_and_goes_back_to_the_system() {
    const DATA: f64 = (64 << 20) as f64;
    let server = Server::holdfast().start();
    let (mut writer, mut db) = (server.client(), server.client());
    let value = "v".repeat(4000);
    for batch in 0..256 {
        writer.pipeline(&(0..64).map(|key| format!("SET {batch}:{key} {value}")).collect::<Vec<_>>());
    }
    assert!((4000..4200).contains(&db.run("MEMORY USAGE 1:1 SAMPLES 0").integer()));
    db.expect("MEMORY USAGE absent", "nil");
    db.expect("MEMORY USAGE 1:1 SAMPLES", "-ERR syntax error");
    assert!(db.run("MEMORY STATS").to_string().contains("'keys.count', :16384"));
    assert!((figure(&mut db, "used_memory_dataset") / DATA - 1.0).abs() < 0.05);
    let full = figure(&mut db, "used_memory_rss");
    db.expect("FLUSHALL ASYNC", "+OK");
    wait_until("resident memory falls", || figure(&mut db, "used_memory_rss") < full - 0.75 * DATA);
    assert!(figure(&mut db, "used_memory_peak") > DATA);
    db.expect("MEMORY DOCTOR", "'Use has been far higher...");
    db.expect("MEMORY PURGE", "+OK");
    assert!(db.run("MEMORY MALLOC-STATS").text().contains("arenas"));
}

#[test]
fn buffers_that_a_burst_has_grown_are_given_back() {
    let server = Server::holdfast().with_log("everysec").start();
    let (mut db, mut clients) = (server.client(), [(); 16].map(|()| server.client()));
    let before = figure(&mut db, "used_memory");
    for (index, client) in clients.iter_mut().enumerate() {
        // Each size is one that some buffer keeps while it is in use.
        for size in [900_000, 30_000, 30_000] {
            client.expect(&format!("SET {index} {}", "v".repeat(size)), "+OK");
            assert_eq!(client.run(&format!("GETDEL {index}")).bytes().len(), size);
        }
    }
    wait_until("the log has no buffers", || figure(&mut db, "mem_aof_buffer") == 0.0);
    wait_until("memory is as before", || figure(&mut db, "used_memory") < before + 300_000.0);
    clients.iter_mut().for_each(|client| client.expect("PING", "+PONG"));
}

#[test]
fn the_code_is_locked_in_memory_and_the_data_is_not() {
    let server = Server::holdfast().start();
    let locked = || {
        let maps = std::fs::read_to_string(format!("/proc/{}/smaps", server.pid())).unwrap();
        let heads = maps.lines().filter(|line| !line.split(' ').next().unwrap().ends_with(':'));
        let flags = maps.lines().filter(|line| line.starts_with("VmFlags:"));
        let locked = heads.zip(flags).filter(|(_, flags)| flags.contains(" lo"));
        locked.map(|(head, _)| head.to_owned()).collect::<Vec<_>>()
    };
    let is_refused = || server.log().contains("Not all code is locked");
    let has_code = || locked().iter().any(|head| head.contains(" r-xp "));
    wait_until("the code is locked, or the log says why not", || has_code() || is_refused());
    assert!(locked().iter().all(|head| head.contains(" /")), "{:?}", locked());
    if !has_code() {
        report_skip("ulimit -l is too low to lock the code");
    }
}

#[test]
fn slow_commands_are_remembered_as_spikes() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("DEBUG SLEEP 0.02", "+OK");
    db.expect("LATENCY LATEST", "[]");
    db.pipeline(&["CONFIG SET latency-monitor-threshold 10", "DEBUG SLEEP 0.02"]);
    db.expect("CONFIG SET latency-monitor-threshold 0", "+OK");
    let spikes = db.run("LATENCY HISTORY command").into_items();
    assert!(spikes.into_iter().any(|spike| spike.into_items()[1].integer() >= 19));
    db.expect("LATENCY GRAPH command", "'command - high ...");
    assert!(db.run("LATENCY DOCTOR").text().contains("SLOWLOG"));
    db.expect("LATENCY RESET absent command", ":1");
    db.expect("LATENCY GRAPH command", "-ERR No samples available for event 'command'");
}

#[test]
fn histograms_merge_all_cores() {
    let server = Server::holdfast().with("latency-tracking-info-percentiles", "0 99.9").start();
    let mut clients = [(); 4].map(|()| server.client());
    clients.iter_mut().for_each(|db| db.expect("DEBUG SLEEP 0.01", "+OK"));
    let db = &mut clients[0];
    db.expect("LATENCY HISTOGRAM debug absent", "['debug', ['calls', :4, 'histogram_usec', [:...");
    let text = db.run("INFO latencystats").text();
    let least = text.split_once("usec_debug:p0=").and_then(|(_, rest)| rest.split_once(",p99.9=")).unwrap().0;
    assert!(least.parse::<f64>().unwrap() > 9500.0, "{text}");
    db.pipeline(&["CONFIG SET latency-tracking no", "CONFIG RESETSTAT", "PING"]);
    db.expect("LATENCY HISTOGRAM", "[]");
}

#[test]
fn the_keyspace_section_counts_hashes_with_field_deadlines() {
    let server = Server::holdfast().with_log("everysec").start();
    let mut db = server.client();
    let timed = |key: &str| format!("HSET {key} f 1 g 2,HEXPIRE {key} 1000 FIELDS 1 f");
    let count = |db: &mut Client| db.info("db0").rsplit_once(",subexpiry=").unwrap().1.to_owned();
    db.pipeline(&timed("kept").split(',').collect::<Vec<_>>());
    for (commands, expected) in [
        ("HEXPIRE h 1000 FIELDS 1 g", "2"),
        ("EXPIRE h 1000,RENAME h other,RENAME other h", "2"),
        ("COPY h copy", "3"),
        ("DEL copy,DEBUG RELOAD", "2"),
        ("HPERSIST h FIELDS 1 f", "1"),
        ("HSET h f 3", "1"),
        ("HDEL h f", "1"),
        ("HDEL h f g", "1"),
        ("HEXPIRE h 0 FIELDS 1 f", "1"),
        ("MOVE h 1", "1"),
        ("SET h text", "1"),
        ("SADD set a,SUNIONSTORE h set", "1"),
    ] {
        db.pipeline(&format!("DEL h,{},{commands}", timed("h")).split(',').collect::<Vec<_>>());
        assert_eq!(count(&mut db), expected, "{commands}");
    }
    db.pipeline(&["HSET brief f 1 g 2", "HPEXPIRE brief 1 FIELDS 1 f"]);
    wait_until("the field expires", || count(&mut db) == "1");
    assert_eq!(count(&mut server.crash_and_restart().client()), "1");
}

#[test]
fn codes_that_scripts_invent_do_not_hide_the_servers_own() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    for code in 0..130 {
        db.call(&["EVAL", &format!("return redis.error_reply('E{code} oops')"), "0"]);
    }
    db.pipeline(&["SET k v", "LLEN k"]);
    assert_eq!(db.info("errorstat_ERRORSTATS_OVERFLOW"), "count=2");
    assert_eq!(db.info("errorstat_WRONGTYPE"), "count=1");
}

#[test]
fn an_error_code_keeps_every_byte_that_would_not_break_info() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.call(&["EVAL", r"return redis.error_reply('\255\1a:#b oops')", "0"]);
    assert_eq!(db.run("INFO errorstats").bytes(), b"# Errorstats\r\nerrorstat_\xff\x01a__b:count=1\r\n");
}

#[test]
fn lolwut_ends_with_the_version_that_info_gives() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    let ending = format!("Redis ver. {}\n", db.info("redis_version"));
    for command in ["LOLWUT", "LOLWUT 5 6 7 8"] {
        assert!(db.run(command).text().ends_with(&ending), "{command}");
    }
}

#[test]
fn short_padding_takes_its_memory_at_once_and_long_padding_does_not() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    let mut growth = |command| {
        let before = figure(&mut db, "used_memory");
        db.run(command);
        figure(&mut db, "used_memory") - before
    };
    assert!(growth("SETRANGE short 1000000 x") > 900_000.0);
    assert!(growth("SETRANGE long 500000000 x") < 900_000.0);
}
