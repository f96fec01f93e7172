//! An interpreter's memory, and borrowing its strings.
//!
//! The collector may free a string as soon as it leaves the stack, and any method of `Lua` can bring that about.
//! So while a [`Text`] exists, the blocks that Lua frees are only set aside. Lua never moves or changes a string.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ops::Deref;
use std::ptr;

/// The strictest alignment of anything that Lua stores.
const ALIGNMENT: usize = 8;

/// The allocator's user data, which every Lua thread reaches.
#[derive(Default)]
pub struct Heap {
    /// The session that is running, if it is not lent out.
    pub session: Cell<*mut c_void>,
    texts: Cell<usize>,
    set_aside: RefCell<Vec<(*mut u8, Layout)>>,
}

impl Heap {
    /// # Safety
    /// `start` and `len` must be those of a string that the interpreter with this heap has not freed.
    #[inline]
    pub unsafe fn text(&self, start: *const u8, len: usize) -> Text<'_> {
        self.texts.set(self.texts.get() + 1);
        Text { heap: self, bytes: ptr::slice_from_raw_parts(start, len) }
    }

    #[cold]
    fn free_set_aside(&self) {
        for (block, layout) in self.set_aside.take() {
            // SAFETY: Lua has freed it, and no `Text` is left that could point into it.
            unsafe { alloc::dealloc(block, layout) }
        }
    }
}

/// # Safety
/// `heap` must point to a [`Heap`], and `block` must be from here with the size `old`, or null with size 0.
pub unsafe extern "C" fn allocate(
    heap: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    let Ok(wanted) = Layout::from_size_align(new, ALIGNMENT) else { std::process::abort() };
    // SAFETY: Lua keeps the contract above.
    let block = unsafe {
        let (heap, current) = (&*heap.cast::<Heap>(), Layout::from_size_align_unchecked(old, ALIGNMENT));
        match (block.is_null(), new) {
            (true, 0) => return ptr::null_mut(),
            (true, _) => alloc::alloc(wanted),
            (false, 0) => {
                match heap.texts.get() {
                    0 => alloc::dealloc(block.cast(), current),
                    _ => heap.set_aside.borrow_mut().push((block.cast(), current)),
                }
                return ptr::null_mut();
            }
            (false, _) => alloc::realloc(block.cast(), current, new),
        }
    };
    if block.is_null() { alloc::handle_alloc_error(wanted) } else { block.cast() }
}

/// The bytes of a Lua string, whatever becomes of the stack. Drop it before running a script's code, whose
/// garbage would pile up meanwhile.
pub struct Text<'a> {
    heap: &'a Heap,
    bytes: *const [u8],
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the string was alive when `self` was made, and the heap has freed nothing since.
        unsafe { &*self.bytes }
    }
}

impl PartialEq for Text<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Drop for Text<'_> {
    #[inline]
    fn drop(&mut self) {
        self.heap.texts.set(self.heap.texts.get() - 1);
        if self.heap.texts.get() == 0 && !self.heap.set_aside.borrow().is_empty() {
            self.heap.free_set_aside();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::lua::State;

    #[test]
    fn a_text_outlives_the_collection_of_its_string() {
        let state = State::new();
        let lua = state.lua();
        lua.push_string([b'a'; 100]);
        let text = lua.text(-1).unwrap();
        lua.pop(1);
        lua.collect_garbage();
        // These would take the place of the first.
        for byte in 0..=u8::MAX {
            lua.push_string([byte.max(b'b'), byte].repeat(50));
            lua.pop(1);
        }
        assert_eq!(*text, [b'a'; 100]);

        let heap = text.heap;
        assert!(!heap.set_aside.borrow().is_empty());
        drop(text);
        assert!(heap.set_aside.borrow().is_empty());
    }
}
