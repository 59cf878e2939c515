//! `tsctl` compiles firewall rules and loads them into the tsfw kernel module.
//!
//! Rule files are `read` into one `model`, which is `compile`d into an `image`
//! and handed to the `kernel`. The `cli` strings these together.

mod capture;
mod change;
pub mod classifier;
mod cli;
mod compile;
mod conflict;
mod diagnostic;
mod engine;
mod escape;
#[cfg(test)]
mod fuzz;
mod image;
mod kernel;
mod model;
mod parallel;
mod read;
mod save;
mod trial;
mod warn;

pub use cli::{command, main};
