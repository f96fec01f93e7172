//! Positions as geohashes, distances on a sphere, and the cells to search for a shape.
//!
//! A score holds 26 bits of longitude interleaved with 26 of latitude, so each cell of a coarser grid is one
//! range of scores. The constants and the order of operations give the digits that Redis gives.

use std::ops::{Range, RangeInclusive};

use smallvec::SmallVec;

const LEVEL_MAX: u32 = 26;
const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
/// Half the width of the Web Mercator map.
const HALF_EQUATOR_METERS: f64 = 20_037_726.37;

/// An axis runs from minus its limit to its limit, in degrees.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
const LATITUDE: Axis = Axis(85.051_128_78);
/// Standard geohashes cover the poles too.
const FULL_LATITUDE: Axis = Axis(90.0);

impl Axis {
    fn cell(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1u32 << level)) as u32
    }

    fn span(self, cell: u32, level: u32) -> RangeInclusive<f64> {
        let edge = |cell: f64| -self.0 + cell / f64::from(1u32 << level) * (2.0 * self.0);
        edge(cell.into())..=edge(f64::from(cell) + 1.0)
    }

    fn middle(self, cell: u32) -> f64 {
        let span = self.span(cell, LEVEL_MAX);
        ((span.start() + span.end()) / 2.0).clamp(-self.0, self.0)
    }

    /// The cells below, at and above `degrees`; the axis wraps around.
    fn neighbourhood(self, degrees: f64, level: u32) -> [u32; 3] {
        let cell = self.cell(degrees, level);
        [cell.wrapping_sub(1) % (1 << level), cell, (cell + 1) % (1 << level)]
    }

    /// Whether the neighbourhood of `degrees` falls short of `reach` on either side.
    fn falls_short(self, degrees: f64, reach: f64, level: u32) -> bool {
        let [below, _, above] = self.neighbourhood(degrees, level).map(|cell| self.span(cell, level));
        *above.end() < degrees + reach || *below.start() > degrees - reach
    }

    /// The neighbourhood of `degrees`, without the sides that `reach` does not get to.
    fn cells_within(self, degrees: f64, reach: f64, level: u32) -> [Option<u32>; 3] {
        let [below, own, above] = self.neighbourhood(degrees, level);
        let span = self.span(own, level);
        let skips = |is_covered: bool| level >= 2 && is_covered;
        [
            (!skips(*span.start() < degrees - reach)).then_some(below),
            Some(own),
            (!skips(*span.end() > degrees + reach)).then_some(above),
        ]
    }
}

/// Each step moves groups of this many bits apart, and leaves only the bits of the mask.
const SPREADS: [(u32, u64); 5] = [
    (16, 0x0000_ffff_0000_ffff),
    (8, 0x00ff_00ff_00ff_00ff),
    (4, 0x0f0f_0f0f_0f0f_0f0f),
    (2, 0x3333_3333_3333_3333),
    (1, 0x5555_5555_5555_5555),
];

fn interleave(column: u32, row: u32) -> u64 {
    let spread =
        |half: u32| SPREADS.iter().fold(u64::from(half), |bits, (shift, mask)| (bits | bits << shift) & mask);
    spread(column) << 1 | spread(row)
}

fn even_bits(bits: u64) -> u32 {
    SPREADS.iter().rev().fold(bits, |bits, (shift, mask)| bits & mask | (bits & mask) >> shift) as u32
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= LONGITUDE.0 && self.latitude.abs() <= LATITUDE.0
    }

    /// The middle of the cell that `score` names.
    pub fn from_score(score: f64) -> Self {
        let bits = if score < 0.0 { score as i64 as u64 } else { score as u64 };
        Self { longitude: LONGITUDE.middle(even_bits(bits >> 1)), latitude: LATITUDE.middle(even_bits(bits)) }
    }

    pub fn score(self) -> f64 {
        self.bits(LATITUDE) as f64
    }

    fn bits(self, latitudes: Axis) -> u64 {
        interleave(LONGITUDE.cell(self.longitude, LEVEL_MAX), latitudes.cell(self.latitude, LEVEL_MAX))
    }

    /// The standard text form. Our 52 bits fill ten characters, and the eleventh is always `0`.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = self.bits(FULL_LATITUDE) >> 2 << 5;
        std::array::from_fn(|place| ALPHABET[(bits >> (50 - 5 * place)) as usize % 32])
    }

    /// The great-circle distance, by the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return self.meters_north_or_south(other);
        }
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let up = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS_METERS * (up * up + from.cos() * to.cos() * across * across).min(1.0).sqrt().asin()
    }

    fn meters_north_or_south(self, other: Self) -> f64 {
        EARTH_RADIUS_METERS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

/// In meters.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Rectangle { width: f64, height: f64 },
}

impl Shape {
    /// The distance from `center` to `point`, if that lies within the shape.
    pub fn meters_if_inside(self, center: Point, point: Point) -> Option<f64> {
        match self {
            Self::Circle { radius } => Some(center.meters_to(point)).filter(|&meters| meters <= radius),
            Self::Rectangle { width, height } => (point.meters_north_or_south(center) <= height / 2.0
                && point.meters_to(Point { longitude: center.longitude, ..point }) <= width / 2.0)
                .then(|| center.meters_to(point)),
        }
    }

    /// The score ranges of up to nine cells that cover the shape. Unsorted results come in this order.
    pub fn score_ranges(self, center: Point) -> SmallVec<[Range<f64>; 9]> {
        let (half_width, half_height, radius) = match self {
            Self::Circle { radius } => (radius, radius, radius),
            Self::Rectangle { width, height } => {
                (width / 2.0, height / 2.0, (width / 2.0).hypot(height / 2.0))
            }
        };
        let Point { longitude, latitude } = center;
        let up = (half_height / EARTH_RADIUS_METERS).to_degrees();
        // Meridians converge, so the shape spans the most degrees at its edge nearest the pole.
        let across =
            (half_width / EARTH_RADIUS_METERS / (latitude.abs() + up).to_radians().cos()).to_degrees();

        let mut level = level_for(radius, latitude);
        if level > 1
            && (LATITUDE.falls_short(latitude, up, level) || LONGITUDE.falls_short(longitude, across, level))
        {
            level -= 1;
        }
        let [west, middle, east] = LONGITUDE.cells_within(longitude, across, level);
        let [south, level_with, north] = LATITUDE.cells_within(latitude, up, level);
        let columns = [middle, middle, middle, east, west, east, west, east, west];
        let rows = [level_with, north, south, level_with, level_with, north, north, south, south];

        let mut ranges = SmallVec::new();
        for bits in columns.into_iter().zip(rows).filter_map(|(column, row)| Some(interleave(column?, row?)))
        {
            let score = |bits: u64| (bits << (2 * (LEVEL_MAX - level))) as f64;
            let range = score(bits)..score(bits + 1);
            // On the coarsest grid the neighbours on opposite sides are one cell.
            if !ranges.contains(&range) {
                ranges.push(range);
            }
        }
        ranges
    }
}

/// The finest grid whose cells are wide enough for `radius` meters in most places.
fn level_for(radius: f64, latitude: f64) -> u32 {
    let doublings =
        (0..2 * LEVEL_MAX).take_while(|&power| radius * ((1u64 << power) as f64) < HALF_EQUATOR_METERS);
    let narrowing = u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    (doublings.count() as u32).saturating_sub(1 + narrowing).clamp(1, LEVEL_MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PALERMO: Point = Point { longitude: 13.361389, latitude: 38.115556 };

    #[test]
    fn a_known_place_has_its_known_score_and_geohash() {
        assert_eq!(PALERMO.score(), 3_479_099_956_230_698.0);
        let stored = Point::from_score(PALERMO.score());
        assert_eq!(&stored.geohash(), b"sqc8b49rny0");
        assert!(stored.meters_to(PALERMO) < 0.5);
    }

    #[test]
    fn the_cells_searched_hold_every_point_inside_a_circle() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..5000 {
            let center = Point { longitude: rng.f64() * 360.0 - 180.0, latitude: rng.f64() * 140.0 - 70.0 };
            let scale = 10f64.powi(rng.i32(-4..2));
            let longitude = (center.longitude + (rng.f64() - 0.5) * scale + 540.0) % 360.0 - 180.0;
            let score = Point { longitude, latitude: center.latitude + (rng.f64() - 0.5) * scale }.score();
            let circle = Shape::Circle { radius: center.meters_to(Point::from_score(score)) * 1.001 };
            assert_eq!(circle.score_ranges(center).iter().filter(|range| range.contains(&score)).count(), 1);
        }
    }
}
