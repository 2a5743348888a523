//! Images whose addresses are in their ELF program headers.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use object::elf::{self, FileHeader32, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{FileKind, LittleEndian as Le};

use crate::header::{self, Header};
use crate::kernel::{Kernel, Segment};

/// Linkers put the program headers at the start of a file, well within this.
const HEADERS_END: u64 = 64 << 10;
const FILE_HEADER_SIZE: u16 = 52;
const PROGRAM_HEADER_SIZE: u16 = 32;

/// Whether the file is a 64-bit ELF program for an operating system, and no image. A Cargo runner
/// gets both: tests are such programs.
pub fn is_host_program(path: impl AsRef<Path>) -> bool {
    let mut start = Vec::new();
    let read = |file: File| file.take(HEADERS_END).read_to_end(&mut start);
    path.as_ref().is_file()
        && File::open(path).and_then(read).is_ok()
        && needs_operating_system(&start)
        && Header::find(&start).is_err()
}

/// Whether it must be relocated or dynamically linked.
pub(crate) fn needs_operating_system(file: &[u8]) -> bool {
    FileHeader64::<Le>::parse(file).is_ok_and(|header| {
        let mut segments = header.program_headers(Le, file).unwrap_or_default().iter();
        header.e_type(Le) == elf::ET_DYN || segments.any(|one| one.p_type(Le) == elf::PT_INTERP)
    })
}

/// The loadable segments, and the physical address of the entry point.
pub(crate) fn read(file: &[u8]) -> Result<(Vec<Segment>, u64)> {
    match FileKind::parse(file) {
        Ok(FileKind::Elf32) => read_as::<FileHeader32<Le>>(file),
        Ok(FileKind::Elf64) => read_as::<FileHeader64<Le>>(file),
        _ => bail!("it is not ELF, and its Multiboot header has no load addresses (flag 16)"),
    }
}

fn read_as<H: FileHeader<Endian = Le>>(file: &[u8]) -> Result<(Vec<Segment>, u64)> {
    let header = H::parse(file).context("its ELF header is damaged")?;
    let is_x86 = [elf::EM_386, elf::EM_X86_64].contains(&header.e_machine(Le));
    ensure!(is_x86, "it is an ELF file for another CPU than x86");
    ensure!(header.e_type(Le) != elf::ET_REL, "it is an object file: link it first");

    let (linked_entry, mut entry, mut segments) = (header.e_entry(Le).into(), None, Vec::new());
    for one in header.program_headers(Le, file).context("its ELF program headers are damaged")? {
        let (address, size): (u64, u64) = (one.p_paddr(Le).into(), one.p_memsz(Le).into());
        if one.p_type(Le) != elf::PT_LOAD || size == 0 {
            continue;
        }
        let bytes = one.data(Le, file).ok().context("it is cut off: a segment lies outside it")?;
        segments.push(Segment::new(address, bytes, size)?);
        // A kernel that is linked to high addresses is entered before it has turned paging on.
        let offset = u64::checked_sub(linked_entry, one.p_vaddr(Le).into());
        entry = entry.or(offset.filter(|offset| *offset < size).map(|offset| address + offset));
    }
    Ok((segments, entry.unwrap_or(linked_entry)))
}

/// The kernel as a 32-bit ELF file with one segment, since QEMU refuses 64-bit ones. `multiboot` is
/// its Multiboot header.
pub(crate) fn write(kernel: &Kernel, multiboot: &[u8]) -> Vec<u8> {
    let (contents, span) = (kernel.contents(), kernel.span());
    let offset = usize::from(FILE_HEADER_SIZE + PROGRAM_HEADER_SIZE) + header::MAX_SIZE;
    let mut file = elf::ELFMAG.to_vec();
    file.extend([elf::ELFCLASS32, elf::ELFDATA2LSB, elf::EV_CURRENT]);
    file.resize(size_of::<elf::Ident>(), 0);
    file.extend([elf::ET_EXEC, elf::EM_386].map(u16::to_le_bytes).concat());
    // The version, the entry point, the offsets of the program and section headers, and the flags.
    let words = [elf::EV_CURRENT.into(), kernel.entry, FILE_HEADER_SIZE.into(), 0, 0];
    file.extend(words.map(u32::to_le_bytes).concat());
    // One program header, and no sections.
    file.extend([FILE_HEADER_SIZE, PROGRAM_HEADER_SIZE, 1, 0, 0, 0].map(u16::to_le_bytes).concat());

    let place = [elf::PT_LOAD, offset as u32, span.start, span.start];
    let extent =
        [contents.len() as u32, span.end - span.start, elf::PF_R | elf::PF_W | elf::PF_X, 1];
    file.extend(place.into_iter().chain(extent).flat_map(u32::to_le_bytes));
    file.extend(multiboot);
    file.resize(offset, 0);
    file.extend(contents);
    file
}
