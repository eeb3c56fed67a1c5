//! Black-box tests of the `fa` binary. They are one program, so that it is linked only once.

mod support;

mod examples;
mod providers;
mod terminal;
mod wires;
