//! Small guests, written in assembly beside the code that runs them.

/// Assembles 16-, 32- or 64-bit code to a `&'static [u8]`, for copying into a guest.
///
/// The syntax is Intel's. Labels are numbers from 2 to 97; constants follow a semicolon. The code is
/// not linked to any address, so use relative jumps, or add the load address to `label - 98b`, the
/// label's offset in the code.
///
/// The host never executes the lines. They go to its assembler unchecked, though, so they must not
/// change the section.
///
/// ```
/// let code = rootmode_runtime::guest_code!(16, "mov al, {byte}", "hlt"; byte = 7);
/// assert_eq!(code, [0xb0, 0x07, 0xf4]);
/// ```
#[macro_export]
macro_rules! guest_code {
    ($bits:literal, $($line:expr),+ $(,)? $(; $($name:ident = $value:expr),+ $(,)?)?) => {{
        let (start, end): (*const u8, *const u8);
        // SAFETY: only the two LEAs execute. They give the bounds of constant data.
        #[allow(clippy::macro_metavars_in_unsafe, reason = "the arguments are text and constants")]
        let code: &'static [u8] = unsafe {
            ::core::arch::asm!(
                ".pushsection .rodata.guest_code, \"a\"",
                "98:",
                concat!(".code", $bits),
                $($line,)+
                ".code64",
                "99:",
                ".popsection",
                "lea {start}, [rip + 98b]",
                "lea {end}, [rip + 99b]",
                start = out(reg) start,
                end = out(reg) end,
                $($($name = const $value,)+)?
                options(pure, nomem, nostack, preserves_flags),
            );
            ::core::slice::from_raw_parts(start, end as usize - start as usize)
        };
        code
    }};
}
