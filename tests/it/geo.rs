//! Geospatial indexes.

use crate::support::{Client, Server, seeded_rng};

fn sicily(server: &Server) -> Client {
    let mut db = server.client();
    db.expect("GEOADD sicily 13.361389 38.115556 Palermo 15.087269 37.502669 Catania", ":2");
    db
}

#[test]
fn positions_and_distances_have_the_digits_of_redis() {
    let server = Server::holdfast().start();
    let mut db = sicily(&server);
    db.expect("GEOPOS sicily Palermo absent", "[['13.36138933897018433', '38.11555639549629859'], *nil]");
    db.expect("GEOHASH sicily Palermo absent", "['sqc8b49rny0', nil]");
    db.expect("GEODIST sicily Palermo Catania km", "'166.2742'");
    db.expect("GEODIST sicily Palermo absent", "nil");
    db.resp3().expect("GEOPOS sicily Palermo", "[[,13.36138933897018433, ,38.11555639549629859]]");
}

#[test]
fn adding_checks_every_position_first() {
    let server = Server::holdfast().start();
    let mut db = sicily(&server);
    db.expect("GEOADD sicily 1 1 fine 1 86 pole", "-ERR invalid longitude,latitude pair 1.000000,86.000000");
    db.expect("GEOADD sicily XX CH 1 1 Palermo 2 2 new", ":1");
    db.expect("GEOADD sicily NX 5 5 Palermo", ":0");
    db.expect("ZCARD sicily", ":2");
}

#[test]
fn searches_sort_limit_and_store() {
    let server = Server::holdfast().start();
    let mut db = sicily(&server);
    db.expect(
        "GEORADIUS sicily 15 37 200 km WITHDIST ASC",
        "[['Catania', '56.4413'], ['Palermo', '190.4424']]",
    );
    db.expect("GEOSEARCH sicily FROMMEMBER Palermo BYBOX 400 400 km DESC COUNT 1", "['Catania']");
    db.expect("GEOSEARCHSTORE near sicily FROMLONLAT 15 37 BYRADIUS 100 km STOREDIST", ":1");
    db.expect("ZRANGEBYSCORE near 56 57", "['Catania']");
    db.expect("GEORADIUSBYMEMBER absent Palermo 1 m STORE near", ":0");
    db.expect("EXISTS near", ":0");
    db.expect("GEORADIUS_RO sicily 15 37 200 km STORE near", "-ERR syntax error");
}

#[test]
fn random_searches_find_what_a_stock_server_finds() {
    let mut rng = seeded_rng();
    let (ours, theirs) = (Server::holdfast().start(), Server::oracle().start());
    let mut position = || format!("{:.5} {:.5}", rng.f64() * 360.0 - 180.0, rng.f64() * 170.0 - 85.0);
    let mut commands: Vec<_> =
        (0..1000).map(|index| format!("GEOADD world {} m{index}", position())).collect();
    for kilometers in (100..4000).step_by(50) {
        let search = format!("GEOSEARCH world FROMLONLAT {}", position());
        commands.push(format!("{search} BYRADIUS {kilometers} km WITHDIST WITHHASH WITHCOORD"));
        commands.push(format!("{search} BYBOX {kilometers} 2000 km COUNT 5 ANY"));
    }
    let replies = ours.client().pipeline(&commands).into_iter().zip(theirs.client().pipeline(&commands));
    for (command, (ours, theirs)) in commands.iter().zip(replies) {
        assert_eq!(ours, theirs, "{command}");
    }
}
