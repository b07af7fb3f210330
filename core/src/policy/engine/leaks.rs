//! An engine that runs for months must give back what it takes, its libraries included.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use super::*;

thread_local! {
    /// The bytes that this thread has allocated and not freed.
    static HELD: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get() + layout.size() as isize);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn serve(policy: PolicyName) {
    let mut engine = Engine::new(&Settings::new(100_000)).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for step in 0..1500 {
        if step % 500 == 0 {
            engine.install(Model::builtin(policy).unwrap()).unwrap();
        }
        let request = Request {
            key: Key(rng.u64(..1000)),
            size: 1000,
            time: Time(step * 1000),
            ..Request::default()
        };
        engine.process(&[Event::Offer(request)], &mut Vec::new());
    }
    assert!(engine.stats().inference_calls > 10);
}

#[test]
fn neither_scoring_nor_a_change_of_model_leaks() {
    for policy in [PolicyName::RlCache, PolicyName::HitDensity] {
        // The libraries set up their tables on first use.
        serve(policy);
        let before = HELD.get();
        serve(policy);
        assert_eq!(HELD.get() - before, 0, "{policy}");
    }
}
