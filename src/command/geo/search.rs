//! `GEOSEARCH` and the older `GEORADIUS` family, which differ only in how the query is spelled.

use super::grid::{Point, Shape};
use super::{locate, parse_point, parse_unit, reply_distance, reply_point};
use crate::command::collection::store_result;
use crate::command::prelude::*;
use crate::number::parse_f64;
use crate::request::Flags;
use crate::store::value::SortedSet;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Syntax {
    Radius { may_store: bool },
    Search,
    SearchStore,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
struct Query<'a> {
    /// Stays unset for a member of a set that does not exist.
    center: Option<Point>,
    from_member: bool,
    /// With the length of the client's unit in meters.
    shape: Option<(Shape, f64)>,
    order: Option<Order>,
    count: Option<usize>,
    /// Stop at the first `count` matches instead of choosing among all.
    any: bool,
    with_distance: bool,
    with_score: bool,
    with_point: bool,
    target: Option<&'a [u8]>,
    stores_distances: bool,
}

struct Match<'a> {
    member: &'a [u8],
    score: f64,
    /// In the client's unit.
    distance: f64,
}

/// Finds the key after `STORE` or `STOREDIST`. Only the last one counts.
pub fn find_store_key(args: Args<'_>, visit: &mut dyn FnMut(usize, Access)) -> bool {
    let (mut at, mut found) = (5, None);
    while at + 1 < args.len() {
        if args.is(at, "STORE") || args.is(at, "STOREDIST") {
            at += 1;
            found = Some(at);
        }
        at += 1;
    }
    found.inspect(|&at| visit(at, Access::WRITE));
    true
}

fn parse_size(word: &[u8], complaint: &'static str) -> Result<f64, CommandError> {
    parse_f64(word).ok_or(CommandError::Message(complaint))
}

fn parse_circle(args: Args<'_>, at: usize) -> Result<(Shape, f64), CommandError> {
    let radius = parse_size(args[at], "need numeric radius")?;
    if radius < 0.0 {
        return Err(CommandError::Message("radius cannot be negative"));
    }
    parse_unit(args, at + 1).map(|unit| (Shape::Circle { radius: radius * unit }, unit))
}

fn parse_box(args: Args<'_>, at: usize) -> Result<(Shape, f64), CommandError> {
    let width = parse_size(args[at], "need numeric width")?;
    let height = parse_size(args[at + 1], "need numeric height")?;
    if width < 0.0 || height < 0.0 {
        return Err(CommandError::Message("height or width cannot be negative"));
    }
    parse_unit(args, at + 2)
        .map(|unit| (Shape::Rectangle { width: width * unit, height: height * unit }, unit))
}

fn center_on(set: Option<&SortedSet>, member: &[u8]) -> Result<Option<Point>, CommandError> {
    let complaint = CommandError::Message("could not decode requested zset member");
    set.map(|set| locate(Some(set), member).ok_or(complaint)).transpose()
}

impl<'a> Query<'a> {
    /// Takes the option at `at`, and returns how many words it has.
    fn parse_option(
        &mut self,
        args: Args<'a>,
        at: usize,
        syntax: Syntax,
        set: Option<&SortedSet>,
    ) -> Result<usize, CommandError> {
        let is_search = matches!(syntax, Syntax::Search | Syntax::SearchStore);
        let (keyword, operands) = (args[at].to_ascii_uppercase(), args.len() - at - 1);
        match (&keyword[..], operands) {
            (b"WITHDIST", _) => self.with_distance = true,
            (b"WITHHASH", _) => self.with_score = true,
            (b"WITHCOORD", _) => self.with_point = true,
            (b"ANY", _) => self.any = true,
            (b"ASC", _) => self.order = Some(Order::NearestFirst),
            (b"DESC", _) => self.order = Some(Order::FarthestFirst),
            (b"STOREDIST", _) if syntax == Syntax::SearchStore => self.stores_distances = true,
            (b"STORE" | b"STOREDIST", 1..) if syntax == Syntax::Radius { may_store: true } => {
                (self.target, self.stores_distances) = (Some(args[at + 1]), keyword == b"STOREDIST");
                return Ok(2);
            }
            (b"COUNT", 1..) => {
                let count = usize::try_from(args.integer(at + 1)?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or(CommandError::Message("COUNT must be > 0"))?);
                return Ok(2);
            }
            (b"FROMMEMBER", 1..) if is_search && (self.from_member || self.center.is_none()) => {
                (self.center, self.from_member) = (center_on(set, args[at + 1])?, true);
                return Ok(2);
            }
            (b"FROMLONLAT", 2..) if is_search && !self.from_member => {
                self.center = Some(parse_point(args, at + 1)?);
                return Ok(3);
            }
            (b"BYRADIUS", 2..) if is_search && !matches!(self.shape, Some((Shape::Rectangle { .. }, _))) => {
                self.shape = Some(parse_circle(args, at + 1)?);
                return Ok(3);
            }
            (b"BYBOX", 3..) if is_search && !matches!(self.shape, Some((Shape::Circle { .. }, _))) => {
                self.shape = Some(parse_box(args, at + 1)?);
                return Ok(4);
            }
            _ => return Err(CommandError::Syntax),
        }
        Ok(1)
    }

    fn extras(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_score) + usize::from(self.with_point)
    }

    fn check(&self, name: &[u8], syntax: Syntax) -> Outcome {
        let is_search = matches!(syntax, Syntax::Search | Syntax::SearchStore);
        if self.target.is_some() && self.extras() > 0 {
            let culprit = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            let text =
                format_args!("{culprit} is not compatible with WITHDIST, WITHHASH and WITHCOORD options");
            Err(CommandError::formatted(text))
        } else if is_search && self.center.is_none() && !self.from_member {
            Err(CommandError::quoting(&[
                b"exactly one of FROMMEMBER or FROMLONLAT can be specified for ",
                name,
            ]))
        } else if is_search && self.shape.is_none() {
            Err(CommandError::quoting(&[b"exactly one of BYRADIUS and BYBOX can be specified for ", name]))
        } else if self.any && self.count.is_none() {
            Err(CommandError::Message("the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    fn matches<'s>(&self, set: Option<&'s SortedSet>) -> Vec<Match<'s>> {
        let (Some(set), Some(center), Some((shape, unit))) = (set, self.center, self.shape) else {
            return Vec::new();
        };
        let count = self.count.unwrap_or(usize::MAX);
        let rank = |bound: f64| set.count_by_score(|score| score < bound);
        let candidates = shape
            .score_ranges(center)
            .into_iter()
            .flat_map(|cell| set.range(rank(cell.start)..rank(cell.end)));
        let inside = candidates.filter_map(|(member, score)| {
            let meters = shape.meters_if_inside(center, Point::from_score(score))?;
            Some(Match { member, score, distance: meters / unit })
        });
        let mut matches: Vec<_> = inside.take(if self.any { count } else { usize::MAX }).collect();
        match self.order.or((self.count.is_some() && !self.any).then_some(Order::NearestFirst)) {
            Some(Order::NearestFirst) => matches.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(Order::FarthestFirst) => matches.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        matches.truncate(count);
        matches
    }

    fn reply(&self, out: &mut Reply, found: &Match<'_>) {
        if self.extras() > 0 {
            out.array(1 + self.extras());
        }
        out.bulk(found.member);
        if self.with_distance {
            reply_distance(out, found.distance);
        }
        if self.with_score {
            out.integer(found.score as i64);
        }
        if self.with_point {
            reply_point(out, Point::from_score(found.score));
        }
    }
}

/// Completes `query` with the options from `at` on, and runs it. The caller has looked the source key up.
fn run<'a>(
    ctx: &mut Ctx<'_>,
    args: Args<'a>,
    (syntax, mut at): (Syntax, usize),
    mut query: Query<'a>,
    out: &mut Reply,
) -> Outcome {
    let set = ctx.peek(args[if syntax == Syntax::SearchStore { 2 } else { 1 }])?;
    while at < args.len() {
        at += query.parse_option(args, at, syntax, set)?;
    }
    query.check(args[0], syntax)?;
    let matches = query.matches(set);
    let Some(target) = query.target else {
        out.array(matches.len());
        matches.iter().for_each(|found| query.reply(out, found));
        return Ok(());
    };

    let (mut stored, limits, count) = (SortedSet::default(), ctx.limits(), matches.len());
    for found in matches {
        let score = if query.stores_distances { found.distance } else { found.score };
        stored.insert(found.member, score, &limits);
    }
    let event = if syntax == Syntax::SearchStore { "geosearchstore" } else { "georadiusstore" };
    store_result(ctx, target, stored, Event::zset(event), count);
    out.count(count);
    Ok(())
}

fn radius_syntax(ctx: &Ctx<'_>) -> Syntax {
    Syntax::Radius { may_store: ctx.command().is(Flags::WRITE) }
}

pub fn georadius(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.read::<SortedSet>(args[1])?;
    let (center, shape) = (Some(parse_point(args, 2)?), Some(parse_circle(args, 4)?));
    run(ctx, args, (radius_syntax(ctx), 6), Query { center, shape, ..Query::default() }, out)
}

pub fn georadiusbymember(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let center = center_on(ctx.read(args[1])?, args[2])?;
    let shape = center.map(|_| parse_circle(args, 3)).transpose()?;
    run(ctx, args, (radius_syntax(ctx), 5), Query { center, shape, ..Query::default() }, out)
}

pub fn geosearch(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.read::<SortedSet>(args[1])?;
    run(ctx, args, (Syntax::Search, 2), Query::default(), out)
}

pub fn geosearchstore(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.read::<SortedSet>(args[2])?;
    run(ctx, args, (Syntax::SearchStore, 3), Query { target: Some(args[1]), ..Query::default() }, out)
}
