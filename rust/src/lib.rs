//! Lets heaptape record a global allocator that it cannot find by itself: one that is written in Rust,
//! or any in a stripped program. While heaptape is absent, each call costs a load and a branch.
//!
//! ```
//! #[global_allocator]
//! static HEAP: heaptape::Recorded<std::alloc::System> = heaptape::Recorded(std::alloc::System);
//! ```
#![no_std]

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering};

/// An allocator whose calls heaptape can see.
pub struct Recorded<A>(pub A);

// The note, the hook and the kinds are those of include/heaptape.h.

static HOOK: AtomicPtr<()> = AtomicPtr::new(null_mut());

type Call = unsafe extern "C" fn(*mut ()) -> *mut u8;
type Hook = unsafe extern "C" fn(u32, Call, *mut (), *mut u8, usize, usize) -> *mut u8;

const MALLOC: u32 = 1;
const CALLOC: u32 = 2;
const ALIGNED: u32 = 3;
const REALLOC: u32 = 4;
const FREE: u32 = 5;

#[inline(always)]
unsafe fn report<F: FnMut() -> *mut u8>(kind: u32, old: *mut u8, size: usize, align: usize, mut call: F) -> *mut u8 {
    let hook = HOOK.load(Ordering::Relaxed);
    if hook.is_null() {
        return call();
    }
    report_to(core::mem::transmute::<*mut (), Hook>(hook), kind, old, size, align, call)
}

#[cold]
#[inline(never)]
unsafe fn report_to<F: FnMut() -> *mut u8>(hook: Hook, kind: u32, old: *mut u8, size: usize, align: usize, mut call: F) -> *mut u8 {
    unsafe extern "C" fn make_call<F: FnMut() -> *mut u8>(call: *mut ()) -> *mut u8 {
        (*call.cast::<F>())()
    }
    // The note is made here, and not at the top level, so that it is linked whenever this code is.
    #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
    core::arch::asm!(
        ".pushsection .note.heaptape, \"a\", %note",
        ".balign 4",
        ".long 9, 4, 1",
        ".asciz \"heaptape\"",
        ".balign 4",
        ".long {hook} - .",
        ".popsection",
        hook = sym HOOK,
        options(nomem, nostack, preserves_flags),
    );
    hook(kind, make_call::<F>, (&mut call as *mut F).cast(), old, size, align)
}

/// A trace shows an alignment only where malloc would not have given it.
#[inline(always)]
fn kind_for(layout: Layout, plain: u32) -> u32 {
    if layout.align() > 16 || layout.align() > layout.size() {
        ALIGNED
    } else {
        plain
    }
}

unsafe impl<A: GlobalAlloc> GlobalAlloc for Recorded<A> {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        report(kind_for(layout, MALLOC), null_mut(), layout.size(), layout.align(), move || self.0.alloc(layout))
    }

    #[inline(always)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        report(kind_for(layout, CALLOC), null_mut(), layout.size(), layout.align(), move || self.0.alloc_zeroed(layout))
    }

    #[inline(always)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        report(REALLOC, block, size, layout.align(), move || self.0.realloc(block, layout, size))
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        report(FREE, block, 0, 0, move || {
            self.0.dealloc(block, layout);
            null_mut()
        });
    }
}
