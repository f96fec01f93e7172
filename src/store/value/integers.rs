//! A small set of integers, in ascending order.
//!
//! ```text
//! width: u8 | value | value | ...      each `width` bytes, little-endian, as wide as the widest ever held
//! ```

use std::cmp::Ordering;

use super::packed::{narrow_width, widen};

#[derive(Clone, Default)]
pub(super) struct Integers(Box<[u8]>);

impl Integers {
    fn width(&self) -> usize {
        self.0.first().map_or(1, |&width| width.into())
    }

    fn values(&self) -> &[u8] {
        self.0.get(1..).unwrap_or_default()
    }

    pub fn len(&self) -> usize {
        self.values().len() / self.width()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        self.values().chunks_exact(self.width()).map(widen)
    }

    /// The value at `index`, which must exist.
    pub fn at(&self, index: usize) -> i64 {
        widen(&self.values()[index * self.width()..][..self.width()])
    }

    /// Where `value` is, or else where it belongs.
    pub fn search(&self, value: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.at(middle).cmp(&value) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }

    /// Inserts at the index that [`Self::search`] gave.
    pub fn insert(&mut self, index: usize, value: i64) {
        let width = self.width().max(narrow_width(value));
        if self.0.is_empty() || width > self.width() {
            let widened = self.iter().flat_map(|old| old.to_le_bytes().into_iter().take(width));
            self.0 = [width as u8].into_iter().chain(widened).collect();
        }
        let (before, after) = self.0.split_at(1 + index * width);
        self.0 = [before, &value.to_le_bytes()[..width], after].concat().into();
    }

    pub fn remove(&mut self, index: usize) {
        let (before, rest) = self.0.split_at(1 + index * self.width());
        self.0 = [before, &rest[self.width()..]].concat().into();
    }
}
