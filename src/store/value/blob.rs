//! An element of a large collection: immutable bytes whose clone never copies more than a few words.

use std::ops::Deref;
use std::sync::Arc;

/// What fits beside a tag and a length in the three words that the shared form needs anyway.
const INLINE_BYTES_MAX: usize = 22;
/// An `Arc` keeps its two counts ahead of the data.
const COUNTS_BYTES: usize = 2 * size_of::<usize>();

#[derive(Clone, Debug)]
pub(super) enum Blob {
    Inline(u8, [u8; INLINE_BYTES_MAX]),
    Shared(Arc<[u8]>),
}

impl Blob {
    /// Starts loading the count of references, and a short value whole.
    #[inline]
    pub fn prefetch(&self) {
        if let Self::Shared(bytes) = self {
            let block = bytes.as_ptr().wrapping_sub(COUNTS_BYTES);
            [0, 64].into_iter().for_each(|offset| crate::memory::prefetch(block.wrapping_add(offset)));
        }
    }

    /// Its heap bytes if it has more than this many owners, and else zero.
    pub fn bytes_shared_beyond(&self, owners: usize) -> usize {
        if matches!(self, Self::Shared(bytes) if Arc::strong_count(bytes) > owners) {
            self.heap_bytes()
        } else {
            0
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Inline(..) => 0,
            Self::Shared(bytes) => bytes.len() + COUNTS_BYTES,
        }
    }
}

impl From<&[u8]> for Blob {
    fn from(bytes: &[u8]) -> Self {
        if bytes.len() > INLINE_BYTES_MAX {
            return Self::Shared(bytes.into());
        }
        let mut inline = [0; INLINE_BYTES_MAX];
        inline[..bytes.len()].copy_from_slice(bytes);
        Self::Inline(bytes.len() as u8, inline)
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Self::Shared(bytes) => bytes,
        }
    }
}
