//! The elements that a frozen copy gives up, of which a long one can be kept without a copy.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::blob::Blob;
use super::packed::Packed;
use super::stream::Node;

/// A longer element is written over several steps.
pub const SHORT_BYTES_MAX: usize = 64 << 10;

#[derive(Clone, Copy)]
pub struct Element<'a> {
    bytes: &'a [u8],
    home: Home<'a>,
}

/// The allocation that an element lies in.
#[derive(Clone, Copy)]
pub(super) enum Home<'a> {
    Unshared,
    Blob(&'a Arc<[u8]>),
    Chunk(&'a Arc<Packed>),
    Node(&'a Arc<Node>),
}

impl<'a> Element<'a> {
    pub(super) fn within(home: Home<'a>, bytes: &'a [u8]) -> Self {
        Self { bytes, home }
    }

    #[inline]
    pub fn is_long(self) -> bool {
        self.bytes.len() > SHORT_BYTES_MAX && !matches!(self.home, Home::Unshared)
    }

    /// A reference that outlasts the visit, if the element is long.
    #[inline]
    pub fn keep_if_long(self) -> Option<LongElement> {
        let owner = match self.home {
            _ if !self.is_long() => return None,
            Home::Unshared => return None,
            Home::Blob(bytes) => Owner::Blob(bytes.clone()),
            Home::Chunk(chunk) => Owner::Chunk(chunk.clone()),
            Home::Node(node) => Owner::Node(node.clone()),
        };
        Some(LongElement { span: span_within(owner.bytes(), self.bytes), owner })
    }
}

/// Where `part` lies in `whole`, which it was sliced from.
pub(super) fn span_within(whole: &[u8], part: &[u8]) -> Range<usize> {
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.len()
}

impl<'a> From<&'a [u8]> for Element<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::within(Home::Unshared, bytes)
    }
}

impl<'a> From<&'a Blob> for Element<'a> {
    fn from(blob: &'a Blob) -> Self {
        Self::within(if let Blob::Shared(bytes) = blob { Home::Blob(bytes) } else { Home::Unshared }, blob)
    }
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes
    }
}

enum Owner {
    Blob(Arc<[u8]>),
    Chunk(Arc<Packed>),
    Node(Arc<Node>),
}

impl Owner {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Blob(bytes) => bytes,
            Self::Chunk(chunk) => chunk.raw(),
            Self::Node(node) => node.raw(),
        }
    }
}

pub struct LongElement {
    owner: Owner,
    span: Range<usize>,
}

impl Deref for LongElement {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.owner.bytes()[self.span.clone()]
    }
}
