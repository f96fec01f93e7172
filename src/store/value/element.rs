//! The elements that a frozen copy gives up, of which a long one can be kept without a copy.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::blob::Blob;

/// A longer element is written over several steps.
pub const SHORT_BYTES_MAX: usize = 64 << 10;

#[derive(Clone, Copy)]
pub struct Element<'a> {
    bytes: &'a [u8],
    home: Option<&'a dyn Home>,
}

/// The shared allocation that an element lies in.
pub(super) trait Home: Send + Sync {
    fn bytes(&self) -> &[u8];
    fn share(&self) -> Box<dyn Home>;
}

impl<T: AsRef<[u8]> + Send + Sync + ?Sized + 'static> Home for Arc<T> {
    fn bytes(&self) -> &[u8] {
        T::as_ref(self)
    }

    fn share(&self) -> Box<dyn Home> {
        Box::new(Arc::clone(self))
    }
}

impl<'a> Element<'a> {
    pub(super) fn within(home: &'a dyn Home, bytes: &'a [u8]) -> Self {
        Self { bytes, home: Some(home) }
    }

    #[inline]
    pub fn is_long(self) -> bool {
        self.bytes.len() > SHORT_BYTES_MAX && self.home.is_some()
    }

    /// A reference that outlasts the visit, if the element is long.
    #[inline]
    pub fn keep_if_long(self) -> Option<LongElement> {
        let home = self.home.filter(|_| self.is_long())?;
        Some(LongElement { span: span_within(home.bytes(), self.bytes), home: home.share() })
    }
}

/// Where `part` lies in `whole`, which it was sliced from.
pub(super) fn span_within(whole: &[u8], part: &[u8]) -> Range<usize> {
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.len()
}

impl<'a> From<&'a [u8]> for Element<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self { bytes, home: None }
    }
}

impl<'a> From<&'a Blob> for Element<'a> {
    fn from(blob: &'a Blob) -> Self {
        if let Blob::Shared(bytes) = blob { Self::within(bytes, bytes) } else { Self::from(&blob[..]) }
    }
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes
    }
}

pub struct LongElement {
    home: Box<dyn Home>,
    span: Range<usize>,
}

impl Deref for LongElement {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.home.bytes()[self.span.clone()]
    }
}
