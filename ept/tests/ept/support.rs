//! Stand-ins for memory and for a CPU.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;
use std::ptr::NonNull;

use rootmode_arch::memory::{MemoryRead, MemoryUpdate, MemoryWrite, Unreachable, Window};
use rootmode_arch::{
    Cr0, Cr3, Cr4, Frame, FrameAllocator, GuestPhysAddr, HostPhysAddr, Page, PhysWidth,
};
use rootmode_ept::{Ept, EptConfig, Invept, InveptScope, Paging, PagingFeatures};
use rootmode_msr_defs::{Efer, EptVpidCap};

pub const KIB4: u64 = 1 << 12;
pub const MIB2: u64 = 1 << 21;
pub const GIB: u64 = 1 << 30;

/// IA32_VMX_EPT_VPID_CAP of a Core i7-4770.
pub const HASWELL: EptVpidCap = EptVpidCap::from_bits_retain(0xf01_0633_4141);

/// With executable large pages, so that `Attributes::RAM` gets every size.
pub fn config(width: u8) -> EptConfig {
    EptConfig::new(HASWELL, PhysWidth::new(width).unwrap()).with_executable_large_pages(true)
}

pub fn new_ept(config: EptConfig) -> Ept<Frames> {
    Ept::new(Frames::default(), config).unwrap()
}

pub fn guest(start: u64, length: u64) -> Range<GuestPhysAddr> {
    GuestPhysAddr::new(start).span(length)
}

pub fn host(address: u64) -> HostPhysAddr {
    HostPhysAddr::new(address)
}

/// An allocator that hands out dirty frames at scattered addresses, fails when told to, and panics
/// on any use of a frame that is not allocated.
#[derive(Debug, Default)]
pub struct Frames {
    pages: BTreeMap<u64, NonNull<Page>>,
    serial: u64,
    /// How many more allocations succeed.
    pub budget: Cell<Option<usize>>,
}

impl Frames {
    pub fn in_use(&self) -> usize {
        self.pages.len()
    }

    /// The entries of the table at `address`.
    pub fn table(&self, address: u64) -> [u64; 512] {
        // SAFETY: the page is allocated, and only this thread uses it.
        unsafe { self.pages[&address].cast().read() }
    }

    /// A copy of every frame.
    pub fn snapshot(&self) -> BTreeMap<u64, [u64; 512]> {
        self.pages.keys().map(|&address| (address, self.table(address))).collect()
    }

    fn window(&self, address: HostPhysAddr) -> Window<HostPhysAddr, &'static mut [u8]> {
        let base = address.page_base();
        // SAFETY: the page is allocated, and the window is dropped before anything else uses it.
        Window::new(base, &mut unsafe { self.locate(base).as_mut() }.0)
    }
}

// SAFETY: `locate` looks up the pointer that `allocate` recorded.
unsafe impl FrameAllocator for Frames {
    fn allocate(&mut self) -> Option<Frame> {
        if let Some(budget) = self.budget.get() {
            self.budget.set(Some(budget.checked_sub(1)?));
        }
        self.serial += 1;
        // An odd multiplier visits every page below 4 GiB once.
        let address = (self.serial * 0x9_e377 % (1 << 20)) << 12;
        let page = NonNull::from(Box::leak(Box::new(Page([0xff; 4096]))));
        assert!(self.pages.insert(address, page).is_none());
        // SAFETY: the page is leaked until `free`, and no real CPU gets it.
        Some(unsafe { Frame::new(page, host(address)) })
    }

    unsafe fn free(&mut self, frame: Frame) {
        assert_eq!(self.pages.remove(&frame.address().as_u64()), Some(frame.as_ptr()));
        // SAFETY: `allocate` leaked this box, and it was still recorded.
        drop(unsafe { Box::from_raw(frame.as_ptr().as_ptr()) });
    }

    fn locate(&self, address: HostPhysAddr) -> NonNull<Page> {
        self.pages[&address.as_u64()]
    }
}

// The frames as host memory, which is how a CPU sees them.
impl MemoryRead<HostPhysAddr> for &Frames {
    fn read_bytes(&self, address: HostPhysAddr, buffer: &mut [u8]) -> Reached<()> {
        self.window(address).read_bytes(address, buffer)
    }
}

impl MemoryWrite<HostPhysAddr> for &Frames {
    fn write_bytes(&mut self, address: HostPhysAddr, bytes: &[u8]) -> Reached<()> {
        self.window(address).write_bytes(address, bytes)
    }
}

impl MemoryUpdate<HostPhysAddr> for &Frames {
    fn compare_exchange_u32(&mut self, address: HostPhysAddr, old: u32, new: u32) -> Reached<bool> {
        self.window(address).compare_exchange_u32(address, old, new)
    }

    fn compare_exchange_u64(&mut self, address: HostPhysAddr, old: u64, new: u64) -> Reached<bool> {
        self.window(address).compare_exchange_u64(address, old, new)
    }
}

pub type Reached<T> = Result<T, Unreachable<HostPhysAddr>>;

/// `pages` pages of zeros at `base`, with these 64-bit words at these offsets.
pub fn memory<A: rootmode_arch::Address>(
    base: A,
    pages: usize,
    words: &[(u64, u64)],
) -> Window<A, Vec<u8>> {
    let mut bytes = vec![0; pages << 12];
    for &(offset, word) in words {
        bytes[offset as usize..][..8].copy_from_slice(&word.to_le_bytes());
    }
    Window::new(base, bytes)
}

pub const FEATURES: PagingFeatures = PagingFeatures::new(PhysWidth::PAE);
pub const PAGED: Cr0 = Cr0::PE.union(Cr0::PG).union(Cr0::WP);
pub const LONG: Efer = Efer::LME.union(Efer::LMA).union(Efer::NXE);

/// Paging with its root at guest-physical 0.
pub fn paging(cr0: Cr0, cr4: Cr4, efer: Efer) -> Paging {
    Paging::new(cr0, Cr3::empty(), cr4, efer, FEATURES)
}

/// Four-level tables in the first four pages, down to the page table at 0x3000.
pub const TO_PAGE_TABLE: [(u64, u64); 3] = [(0, 0x1007), (0x1000, 0x2007), (0x2000, 0x3007)];

/// The rows of a table in the reference folder, each cell under its column's name.
pub fn reference_table(path: &str) -> Vec<BTreeMap<String, String>> {
    let folder = std::env::var("ROOTMODE_REFERENCE_DIR").expect("ROOTMODE_REFERENCE_DIR");
    let text = std::fs::read_to_string(format!("{folder}/{path}")).unwrap();
    let mut lines = text.lines().map(|line| line.split('\t').map(String::from));
    let header = lines.next().unwrap();
    lines
        .map(|row| header.clone().zip(row).filter(|(_, cell)| !cell.is_empty()).collect())
        .collect()
}

pub fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text.strip_prefix("0x")?, 16).ok()
}

/// Records the INVEPTs that it is asked for.
#[derive(Default)]
pub struct Cpu(pub RefCell<Vec<InveptScope>>);

impl Invept for Cpu {
    type Error = Infallible;

    fn invept(&self, scope: InveptScope) -> Result<(), Infallible> {
        self.0.borrow_mut().push(scope);
        Ok(())
    }
}
