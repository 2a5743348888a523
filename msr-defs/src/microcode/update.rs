//! The format of an update (SDM: "Microcode Update", "Optional Extended Signature Table").

use core::fmt;

use super::{MicrocodeError, Processor};
use crate::Signature;

pub(super) const HEADER_BYTES: usize = 48;
/// The sizes of the data and of the whole that a data size of 0 stands for.
const DEFAULT_SIZES: (u32, u32) = (2000, 2048);
const TABLE_HEADER_BYTES: usize = 20;
const ENTRY_BYTES: usize = 12;

/// The revision of microcode. Those before production are negative; 0 means that none is loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Revision(i32);

impl Revision {
    /// The revision with this number.
    pub const fn new(number: u32) -> Self {
        Self(number as i32)
    }

    /// The number, with the sign in bit 31.
    pub const fn number(self) -> u32 {
        self.0 as u32
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.number())
    }
}

/// The day on which an update was made. It prints as `2019-11-12`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date(u32);

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Each digit has four bits.
        write!(f, "{:04x}-{:02x}-{:02x}", self.0 >> 16, self.0 >> 8 & 0xff, self.0 & 0xff)
    }
}

/// CPUs that an update is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// Their signature.
    pub signature: Signature,
    /// One bit for each of their platforms.
    pub platforms: u32,
}

impl Target {
    /// Whether the CPU is among them.
    pub fn includes(self, cpu: Processor) -> bool {
        let on_platform = match cpu.platform {
            Some(number) => self.platforms.unbounded_shr(number.into()) & 1 != 0,
            None => self.platforms == 0,
        };
        self.signature == cpu.signature && on_platform
    }
}

/// The doublewords of the header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    revision: u32,
    date: u32,
    signature: u32,
    checksum: u32,
    platforms: u32,
    data_bytes: usize,
    pub total_bytes: usize,
    minimum_revision: u32,
}

fn words(bytes: &[u8]) -> impl Iterator<Item = u32> + Clone {
    bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word))
}

/// The first `N` doublewords, with zeros for those that are missing.
fn first_words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    let mut words = words(bytes);
    [0; N].map(|_| words.next().unwrap_or(0))
}

fn sum(words: impl IntoIterator<Item = u32>) -> u32 {
    words.into_iter().fold(0, u32::wrapping_add)
}

pub(super) fn truncated(needed: usize, bytes: &[u8]) -> MicrocodeError {
    MicrocodeError::Truncated { needed, available: bytes.len() }
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Result<Self, MicrocodeError> {
        let [
            header,
            revision,
            date,
            signature,
            checksum,
            loader,
            platforms,
            data,
            total,
            _,
            minimum,
        ] = first_words(bytes.get(..HEADER_BYTES).ok_or(truncated(HEADER_BYTES, bytes))?);
        if (header, loader) != (1, 1) {
            return Err(MicrocodeError::Version { header, loader });
        }
        let (data, total) = if data == 0 { DEFAULT_SIZES } else { (data, total) };
        let fits = data.checked_add(HEADER_BYTES as u32).is_some_and(|least| least <= total);
        if !(fits && data.is_multiple_of(4) && total.is_multiple_of(1024)) {
            return Err(MicrocodeError::Sizes { data, total });
        }
        let (data_bytes, total_bytes) = (data as usize, total as usize);
        let minimum_revision = minimum;
        Ok(Self {
            revision,
            date,
            signature,
            checksum,
            platforms,
            data_bytes,
            total_bytes,
            minimum_revision,
        })
    }
}

/// An update whose header, sizes and checksums are right.
///
/// That guards against damage, not against forgery: the CPU authenticates the data, and nothing
/// authenticates the header.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Update<'a> {
    header: Header,
    bytes: &'a [u8],
    data: &'a [u8],
    /// The entries of the table of further signatures.
    entries: &'a [[u8; ENTRY_BYTES]],
}

impl<'a> Update<'a> {
    /// The update at the start of `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, MicrocodeError> {
        let header = Header::parse(bytes)?;
        let short = truncated(header.total_bytes, bytes);
        let bytes = bytes.get(..header.total_bytes).ok_or(short)?;
        let (main, table) =
            bytes.split_at_checked(header.data_bytes.saturating_add(HEADER_BYTES)).ok_or(short)?;
        if let wrong @ 1.. = sum(words(main)) {
            return Err(MicrocodeError::Checksum(wrong));
        }

        let (entries, rest) = table.get(TABLE_HEADER_BYTES..).unwrap_or_default().as_chunks();
        let [count] = first_words(table);
        let whole = table.len() >= TABLE_HEADER_BYTES && rest.is_empty();
        if !(table.is_empty() || whole && count as usize == entries.len() && sum(words(table)) == 0)
        {
            return Err(MicrocodeError::SignatureTable);
        }
        // An entry can stand in for the same three fields of the header.
        let expected = sum([header.signature, header.platforms, header.checksum]);
        if let Some(index) = entries.iter().position(|entry| sum(words(entry)) != expected) {
            return Err(MicrocodeError::SignatureChecksum(index));
        }
        Ok(Self { header, bytes, data: main.get(HEADER_BYTES..).ok_or(short)?, entries })
    }

    /// The updates in a file that has them one after another. An error is the last item.
    pub fn parse_all(file: &'a [u8]) -> impl Iterator<Item = Result<Self, MicrocodeError>> + Clone {
        let mut rest = file;
        core::iter::from_fn(move || {
            let update = (!rest.is_empty()).then(|| Self::parse(rest))?;
            rest =
                update.ok().and_then(|update| rest.get(update.bytes.len()..)).unwrap_or_default();
            Some(update)
        })
    }

    /// The update with the highest revision among those in a file that are for this CPU.
    pub fn newest(file: &'a [u8], cpu: Processor) -> Result<Option<Self>, MicrocodeError> {
        Self::parse_all(file).try_fold(None, |best: Option<Self>, update| {
            let update = update?;
            let newer = best.is_none_or(|best| update.revision() > best.revision());
            Ok(if newer && update.is_for(cpu) { Some(update) } else { best })
        })
    }

    /// Its revision.
    pub const fn revision(&self) -> Revision {
        Revision::new(self.header.revision)
    }

    /// The oldest revision that it can safely replace while software is running, if the header says.
    /// Loading it over an older one may take away features that the software has seen.
    pub const fn minimum_revision(&self) -> Option<Revision> {
        match self.header.minimum_revision {
            0 => None,
            bits => Some(Revision::new(bits)),
        }
    }

    /// When it was made.
    pub const fn date(&self) -> Date {
        // The header has month, day and year.
        Date(self.header.date.rotate_left(16))
    }

    /// The CPUs that it is for: the header's, and then those of the table of further signatures.
    pub fn targets(&self) -> impl Iterator<Item = Target> + Clone + use<'a> {
        let further = self.entries.iter().map(|entry| first_words(entry));
        core::iter::once([self.header.signature, self.header.platforms]).chain(further).map(
            |[signature, platforms]| Target {
                signature: Signature::from_bits_retain(signature),
                platforms,
            },
        )
    }

    /// Whether it is for this CPU.
    pub fn is_for(&self, cpu: Processor) -> bool {
        self.targets().any(|target| target.includes(cpu))
    }

    /// All of it.
    pub const fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The encrypted part, which the CPU is given the address of.
    pub const fn data(&self) -> &'a [u8] {
        self.data
    }
}

impl fmt::Debug for Update<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Update").field("header", &self.header).finish_non_exhaustive()
    }
}
