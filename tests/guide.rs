//! Runs the test in the guide's last program, which a doctest would leave out.

#![allow(dead_code, reason = "the program's `main` is not this crate's")]

include!("data/guide_agent.rs");

#[test]
fn this_is_the_program_in_the_guide() {
    let (guide, program) = (include_str!("../docs/guide.md"), include_str!("data/guide_agent.rs"));
    assert!(guide.contains(&format!("```rust,no_run\n{program}```")), "copy the one to the other");
}
