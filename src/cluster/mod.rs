//! The bus that carries purges to every node of a cluster.

mod bus;
mod confirmation;
mod follower;
mod roster;
mod stream;

pub use bus::Bus;
