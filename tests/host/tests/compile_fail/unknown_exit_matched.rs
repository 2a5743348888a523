use rootmode::prelude::*;

fn mistake(exit: Exit) -> bool {
    matches!(exit, Exit::Other(_))
}

fn main() {}
