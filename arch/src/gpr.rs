//! The general-purpose registers, numbered as instructions and exit information number them.

use crate::choices;

choices! {
    /// A general-purpose register. R16 to R31 of APX may join, and its `BITS` then become 5.
    #[non_exhaustive]
    pub enum Gpr: 4,
    /// RAX to R15, in the order of their numbers.
    LEGACY {
        /// RAX.
        Rax = 0,
        /// RCX.
        Rcx = 1,
        /// RDX.
        Rdx = 2,
        /// RBX.
        Rbx = 3,
        /// RSP.
        Rsp = 4,
        /// RBP.
        Rbp = 5,
        /// RSI.
        Rsi = 6,
        /// RDI.
        Rdi = 7,
        /// R8.
        R8 = 8,
        /// R9.
        R9 = 9,
        /// R10.
        R10 = 10,
        /// R11.
        R11 = 11,
        /// R12.
        R12 = 12,
        /// R13.
        R13 = 13,
        /// R14.
        R14 = 14,
        /// R15.
        R15 = 15,
    }
}
