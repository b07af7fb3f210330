//! Black-box tests of `rlcache-train`. They share one binary, to link it once.

mod errors;
mod follow;
mod formats;
mod judging;
mod learning;
mod papers;
mod rules;
mod simulate;
mod support;
mod train;
mod variants;
