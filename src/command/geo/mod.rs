//! Geospatial indexes: sorted sets whose scores are geohashes.

mod grid;
mod search;

use grid::Point;

use super::prelude::*;
use super::sorted_set::{self, Add};
use crate::store::value::SortedSet;

const RADIUS_KEYS: &[Keys] = &[Keys::At(1, Access::READ), Keys::Custom(search::find_store_key)];
const STORE_KEYS: &[Keys] = &[Keys::At(1, Access::WRITE), Keys::At(2, Access::READ)];

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("geoadd", -5, geoadd, "write denyoom wakes", Keys::WRITE).doc("3.2.0", "Adds members at given positions."),
    Row::new("geopos", -2, geopos, "readonly", Keys::READ).doc("3.2.0", "Gives the positions of members."),
    Row::new("geohash", -2, geohash, "readonly", Keys::READ).doc("3.2.0", "Gives the standard geohashes of members."),
    Row::new("geodist", -4, geodist, "readonly", Keys::READ).doc("3.2.0", "Gives the distance between two members."),
    Row::new("geosearch", -7, search::geosearch, "readonly", Keys::READ).doc("6.2.0", "Finds the members in a circle or a box."),
    Row::new("geosearchstore", -8, search::geosearchstore, "write denyoom wakes", STORE_KEYS).doc("6.2.0", "Stores the members in a circle or a box."),
    Row::new("georadius", -6, search::georadius, "write denyoom wakes", RADIUS_KEYS).doc("3.2.0", "Finds or stores the members near a position."),
    Row::new("georadius_ro", -6, search::georadius, "readonly", Keys::READ).doc("3.2.10", "Finds the members near a position."),
    Row::new("georadiusbymember", -5, search::georadiusbymember, "write denyoom wakes", RADIUS_KEYS).doc("3.2.0", "Finds or stores the members near a member."),
    Row::new("georadiusbymember_ro", -5, search::georadiusbymember, "readonly", Keys::READ).doc("3.2.10", "Finds the members near a member."),
];

/// Reads a longitude at `at` and the latitude after it.
fn parse_point(args: Args<'_>, at: usize) -> Result<Point, CommandError> {
    let point @ Point { longitude, latitude } =
        Point { longitude: args.float(at)?, latitude: args.float(at + 1)? };
    point.is_on_the_map().then_some(point).ok_or_else(|| {
        CommandError::formatted(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// Reads the name of a unit, and gives its length in meters.
fn parse_unit(args: Args<'_>, at: usize) -> Result<f64, CommandError> {
    let units = [("M", 1.0), ("KM", 1000.0), ("FT", 0.3048), ("MI", 1609.34)];
    let meters = units.into_iter().find_map(|(name, meters)| args.is(at, name).then_some(meters));
    meters.ok_or(CommandError::Message("unsupported unit provided. please use M, KM, FT, MI"))
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

/// Redis prints degrees with 17 decimals, less any trailing zeros.
fn reply_point(out: &mut Reply, point: Point) {
    out.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        let text = text.trim_end_matches('0').trim_end_matches('.');
        if out.is_resp3() { out.raw(format!(",{text}\r\n").as_bytes()) } else { out.bulk(text) }
    }
}

fn reply_distance(out: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    out.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

fn geoadd(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut options = Add::empty();
    let first = options.take_leading(args, Add::NX | Add::XX | Add::CH);
    if first == args.len() || !(args.len() - first).is_multiple_of(3) || options.contains(Add::NX | Add::XX) {
        return Err(CommandError::Syntax);
    }
    let places = (first..args.len()).step_by(3).map(|at| Ok((parse_point(args, at)?.score(), args[at + 2])));
    sorted_set::add(ctx, args[1], options, &places.collect::<Result<Vec<_>, CommandError>>()?, out)
}

fn geopos(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let set = ctx.read(args[1])?;
    out.array(args.len() - 2);
    for member in args.from(2) {
        match locate(set, member) {
            Some(point) => reply_point(out, point),
            None => out.null_array(),
        }
    }
    Ok(())
}

fn geohash(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let set = ctx.read(args[1])?;
    out.array(args.len() - 2);
    args.from(2).iter().for_each(|member| out.bulk_or_null(locate(set, member).map(Point::geohash)));
    Ok(())
}

fn geodist(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let unit = match args.len() {
        4 => 1.0,
        5 => parse_unit(args, 4)?,
        _ => return Err(CommandError::Syntax),
    };
    let set = ctx.read(args[1])?;
    match locate(set, args[2]).zip(locate(set, args[3])) {
        Some((from, to)) => reply_distance(out, from.meters_to(to) / unit),
        None => out.null(),
    }
    Ok(())
}
