//! The text form of a [`MemoryVmcs`]: what its `Display` prints and its `FromStr` reads.
//!
//! ```
//! use rootmode_vmcs_fields::{MemoryVmcs, guest};
//!
//! let text = "\
//! rootmode-vmcs 1
//! guest::CS_SELECTOR = 0x0008  # rpl=Ring0 | index=0x1
//! guest::CR0 = 0x0000000080000031  # PE | ET | NE | PG
//! guest::RIP = 0x0000000000007c00
//! end
//! ";
//! let vmcs: MemoryVmcs = text.parse()?;
//! assert_eq!(vmcs.get(guest::RIP), Some(0x7c00));
//! assert_eq!(vmcs.to_string(), text);
//! # Ok::<(), rootmode_vmcs_fields::text::ParseError>(())
//! ```
//!
//! # Version 1
//!
//! - The first line is `rootmode-vmcs 1` and the last is `end`, so a text that was cut short is
//!   never taken for a whole one.
//! - Each line between is `FIELD = VALUE`, in any order and each field at most once. A field that
//!   has no line is unset.
//! - `FIELD` is a name that [`FieldInfo::by_name`] finds, or an encoding such as `0x6800`.
//! - `VALUE` is hexadecimal with `0x`. It is printed with as many digits as the field is wide.
//! - `#` starts a comment, which is ignored. The printed ones decode the value, and may change
//!   between releases.
//! - Blank lines, spaces around items, letter case, CRLF and a byte-order mark do not matter.
//!
//! Every later release reads every earlier version.

use core::fmt;
use core::str::FromStr;

use rootmode_arch::value::Shape;

use crate::qualification::Qualification;
use crate::{Encoding, FieldInfo, MemoryVmcs, VmcsRead, exit};

/// The word that a text begins with.
pub const MAGIC: &str = "rootmode-vmcs";
/// The version that this release writes.
pub const VERSION: u32 = 1;

impl fmt::Display for MemoryVmcs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{MAGIC} {VERSION}")?;
        for info in FieldInfo::all() {
            let Ok(value) = self.read_raw(info.encoding()) else { continue };
            let digits = (info.encoding().width_bits() >> 2) as usize;
            write!(f, "{} = 0x{value:0digits$x}", info.name())?;
            if info.encoding() == exit::QUALIFICATION.encoding() {
                match Qualification::read(self) {
                    Ok(Qualification::Other(_)) | Err(_) => {}
                    Ok(qualification) => write!(f, "  # {qualification}")?,
                }
            } else if says_more(info.shape(), value) {
                write!(f, "  # {}", info.shape().display(value))?;
            }
            writeln!(f)?;
        }
        writeln!(f, "end")
    }
}

/// Whether decoding `value` tells the reader more than its digits do.
fn says_more(shape: Shape, value: u64) -> bool {
    match shape {
        Shape::Codes(codes) => codes.iter().any(|code| code.number() == value),
        Shape::Layout(_) => value != 0,
        _ => false,
    }
}

/// What is wrong with a text, and where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseError {
    line: usize,
    kind: ParseErrorKind,
}

/// What is wrong with a text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ParseErrorKind {
    /// The text does not begin with `rootmode-vmcs` and a version.
    MissingHeader,
    /// The text has a version that this release does not know.
    UnknownVersion(u32),
    /// A line is not `FIELD = VALUE`.
    Malformed,
    /// A line names no whole field that this release knows.
    UnknownField,
    /// A value is not a hexadecimal number.
    BadValue(Encoding),
    /// A value has more bits than its field.
    TooWide(Encoding),
    /// A field has a second line.
    Repeated(Encoding),
    /// The text stops before its `end` line.
    MissingEnd,
    /// There is more after the `end` line.
    TextAfterEnd,
}

impl ParseError {
    /// The line, counted from 1.
    pub const fn line(&self) -> usize {
        self.line
    }

    /// What is wrong.
    pub const fn kind(&self) -> ParseErrorKind {
        self.kind
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.kind)
    }
}

impl fmt::Display for ParseErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use ParseErrorKind::*;
        match *self {
            MissingHeader => write!(f, "expected `{MAGIC} {VERSION}`"),
            UnknownVersion(version) => {
                write!(f, "this release reads version {VERSION} of the format, not {version}")
            }
            Malformed => f.write_str("expected `FIELD = VALUE` or `end`"),
            UnknownField => f.write_str("this release knows no such field"),
            BadValue(field) => write!(f, "the value of {field} is not `0x` and hexadecimal digits"),
            TooWide(field) => write!(f, "{field} holds only {} bits", field.width_bits()),
            Repeated(field) => write!(f, "{field} was given before"),
            MissingEnd => f.write_str("the text is cut off: there is no `end` line"),
            TextAfterEnd => f.write_str("there is more after the `end` line"),
        }
    }
}

impl core::error::Error for ParseError {}

impl FromStr for MemoryVmcs {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut lines = (1..)
            .zip(text.trim_start_matches('\u{feff}').lines())
            .map(|(number, line)| (number, line.split('#').next().unwrap_or(line).trim()))
            .filter(|(_, line)| !line.is_empty());

        let (mut line, header) = lines.next().unwrap_or((1, ""));
        parse_header(header).map_err(|kind| ParseError { line, kind })?;
        let mut vmcs = Self::new();
        while let Some((number, content)) = lines.next() {
            line = number;
            if content.eq_ignore_ascii_case("end") {
                return match lines.next() {
                    None => Ok(vmcs),
                    Some((line, _)) => Err(ParseError { line, kind: ParseErrorKind::TextAfterEnd }),
                };
            }
            parse_field(&mut vmcs, content).map_err(|kind| ParseError { line, kind })?;
        }
        Err(ParseError { line, kind: ParseErrorKind::MissingEnd })
    }
}

fn parse_header(line: &str) -> Result<(), ParseErrorKind> {
    let words = line.split_once(char::is_whitespace).filter(|w| w.0.eq_ignore_ascii_case(MAGIC));
    match words.and_then(|(_, version)| version.trim().parse().ok()) {
        Some(VERSION) => Ok(()),
        Some(version) => Err(ParseErrorKind::UnknownVersion(version)),
        None => Err(ParseErrorKind::MissingHeader),
    }
}

fn parse_field(vmcs: &mut MemoryVmcs, line: &str) -> Result<(), ParseErrorKind> {
    let (name, value) = line.split_once('=').ok_or(ParseErrorKind::Malformed)?;
    let field = parse_name(name).ok_or(ParseErrorKind::UnknownField)?;
    parse_value(vmcs, field, value)
}

/// The whole field that has this name or encoding.
pub(crate) fn parse_name(name: &str) -> Option<Encoding> {
    let field = match hex_digits(name) {
        Some(digits) => u32::from_str_radix(digits, 16).ok().map(Encoding::new),
        None => FieldInfo::by_name(name.trim()).map(FieldInfo::encoding),
    };
    field.filter(|field| field.name().is_some() && !field.is_high())
}

/// Gives an unset field its value.
pub(crate) fn parse_value(
    vmcs: &mut MemoryVmcs,
    field: Encoding,
    value: &str,
) -> Result<(), ParseErrorKind> {
    if vmcs.read_raw(field).is_ok() {
        return Err(ParseErrorKind::Repeated(field));
    }
    let digits = hex_digits(value).ok_or(ParseErrorKind::BadValue(field))?;
    let value = u64::from_str_radix(digits, 16).map_err(|_| ParseErrorKind::TooWide(field))?;
    vmcs.set_raw(field, value).map_err(|_| ParseErrorKind::TooWide(field))
}

fn hex_digits(text: &str) -> Option<&str> {
    let digits = text.trim().strip_prefix('0')?.strip_prefix(['x', 'X'])?;
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(digits)
}
