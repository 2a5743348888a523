//! A made-up CPU that has every feature, a valid VMCS for it, and a notation for changing both.
//!
//! Numbers are written out, so that the tests do not lean on the constants that the rules use.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use rootmode_arch::cpuid::{Feature, Leaf, MemoryCpuid};
use rootmode_arch::memory::{MemoryRead, Unreachable};
use rootmode_arch::{HostPhysAddr, LinearWidth, PhysWidth};
use rootmode_msr_defs::{CpuProfile, MsrAddr};
use rootmode_vmcs_fields::{Encoding, FieldInfo, Group, MemoryVmcs, VmcsRead};
use rootmode_vmx::check::{Checker, Report};
use rootmode_vmx::{Capabilities, EntryFailure};

/// A 64-bit guest under a 64-bit host, with no optional control.
const VALID: &str = "
    pin=16 cpu=8400_6172 exit=3_6ffb entry=13fb guest::VMCS_LINK_POINTER=ffff_ffff_ffff_ffff
    host::CR0=8005_0033 host::CR3=1000 host::CR4=2020 host::RIP=ffff_8000_0000_1000 host::EFER=d01
    host::CS_SELECTOR=8 host::SS_SELECTOR=10 host::TR_SELECTOR=18
    guest::CR0=8001_0031 guest::CR3=2000 guest::CR4=2020 guest::EFER=500 guest::RFLAGS=202
    guest::DR7=400 guest::RIP=1000 CS=a09b SS=c093 DS=c093 ES=c093 FS=c093 GS=c093 LDTR=82 TR=8b
    guest::CS_LIMIT=ffff_ffff guest::SS_LIMIT=ffff_ffff guest::DS_LIMIT=ffff_ffff
    guest::ES_LIMIT=ffff_ffff guest::FS_LIMIT=ffff_ffff guest::GS_LIMIT=ffff_ffff guest::TR_LIMIT=67
    control::VPID=1 control::EPT_POINTER=301e control::TSC_MULTIPLIER=1_0000_0000_0000
    cap:480=98_1000_0000_0012 cap:485=4_01e0 cap:486=8000_0021 cap:487=ffff_ffff cap:488=2000
    cap:489=1_1bff_7fff cap:48b=dfff_ffff_0000_0000 cap:48c=a0_41c0 cap:491=1 cap:492=13ff cap:493=f
    cap:481=ff_0000_0016 cap:482=fffb_fffe_0401_e172 cap:483=ffff_ffff_0003_6dff
    cap:484=1ff_ffff_0000_11ff cap:48d=ff_0000_0016 cap:48e=fffb_fffe_0400_6172
    cap:48f=ffff_ffff_0003_6dfb cap:490=1ff_ffff_0000_11fb
    phys=28 linear=30 ia32e-host=1 tracing=0 vmcs-address=9000 cpuid=1 memory=1";

/// Changes that several tests start from.
const PRESETS: &[(&str, &str)] = &[
    ("ept", "cpu2|2"),
    ("unrestricted", "cpu2|82"),
    ("tertiary", "cpu|2_0000"),
    ("exit2-on", "exit|8000_0000"),
    ("apicv", "cpu|20_0000 cpu2|200 pin|1"),
    ("posted", "apicv pin|80 exit|8000"),
    ("pae", "entry&200 guest::EFER=0 CS=c09b"),
    ("real", "unrestricted pae guest::CR0=30"),
    ("host32", "pae exit&200 ia32e-host=0 host::RIP=1000 host::EFER=0"),
    ("ring3", "guest::CS_SELECTOR=3 guest::SS_SELECTOR=3 CS|60 SS|60"),
    ("fred", "guest::CR4|1_0000_0000"),
    ("v86", "pae guest::RFLAGS|2_0000 CS=f3 SS=f3 DS=f3 ES=f3 FS=f3 GS=f3 v86-limits"),
    (
        "v86-limits",
        "guest::CS_LIMIT=ffff guest::SS_LIMIT=ffff guest::DS_LIMIT=ffff guest::ES_LIMIT=ffff
         guest::FS_LIMIT=ffff guest::GS_LIMIT=ffff",
    ),
    ("to-smm", "smm=1 entry|400 blocking=4"),
    ("list", "control::ENTRY_MSR_LOAD_COUNT=2 control::ENTRY_MSR_LOAD_ADDRESS=5000 mem:5000=174"),
];

const ALIASES: &[(&str, &str)] = &[
    ("pin", "control::PIN_BASED_CONTROLS"),
    ("cpu", "control::PRIMARY_CONTROLS"),
    ("cpu2", "control::SECONDARY_CONTROLS"),
    ("cpu3", "control::TERTIARY_CONTROLS"),
    ("exit", "control::EXIT_CONTROLS"),
    ("exit2", "control::SECONDARY_EXIT_CONTROLS"),
    ("entry", "control::ENTRY_CONTROLS"),
    ("event", "control::ENTRY_INTERRUPTION_INFO"),
    ("blocking", "guest::INTERRUPTIBILITY"),
    ("activity", "guest::ACTIVITY_STATE"),
    ("pending", "guest::PENDING_DEBUG_EXCEPTIONS"),
    ("link", "guest::VMCS_LINK_POINTER"),
];

const SETTINGS: &[&str] = &[
    "phys",
    "linear",
    "ia32e-host",
    "tracing",
    "vmcs-address",
    "cpuid",
    "memory",
    "smm",
    "reported-entry",
];

#[derive(Clone, Debug)]
pub struct Machine {
    pub vmcs: MemoryVmcs,
    /// Capability MSRs, eight-byte words of memory, and [`SETTINGS`].
    pub others: BTreeMap<String, u64>,
    pub failure: Option<EntryFailure>,
}

fn hex(text: &str) -> u64 {
    u64::from_str_radix(&text.replace('_', ""), 16).unwrap_or_else(|_| panic!("number {text}"))
}

/// A field by its name or alias. A segment register's name stands for its access rights.
fn field(key: &str) -> Option<Encoding> {
    let name = ALIASES.iter().find(|alias| alias.0 == key).map_or(key, |alias| alias.1);
    let rights = format!("guest::{key}_ACCESS_RIGHTS");
    FieldInfo::all()
        .iter()
        .find(|info| [name, &rights].contains(&info.name()))
        .map(FieldInfo::encoding)
}

impl Machine {
    /// Nothing is known.
    pub fn blank() -> Self {
        Self { vmcs: MemoryVmcs::new(), others: BTreeMap::new(), failure: None }
    }

    pub fn valid() -> Self {
        static MACHINE: LazyLock<Machine> = LazyLock::new(|| {
            let mut machine = Machine::blank();
            for field in Encoding::named().filter(|field| field.group() != Group::Exit) {
                machine.vmcs.set_raw(field, 0).unwrap();
            }
            machine.with(VALID)
        });
        MACHINE.clone()
    }

    /// Applies words of these forms, with hexadecimal numbers: `key=value`, `key|bits` (set),
    /// `key&bits` (clear), `key?` (forget), and the names of [`PRESETS`].
    pub fn with(mut self, changes: &str) -> Self {
        for word in changes.split_whitespace() {
            let Some(at) = word.find(['=', '|', '&', '?']) else {
                let preset = PRESETS.iter().find(|preset| preset.0 == word);
                self = self.with(preset.unwrap_or_else(|| panic!("preset {word}")).1);
                continue;
            };
            let (key, number) = (&word[..at], &word[at + 1..]);
            let new = |old: Option<u64>| match &word[at..=at] {
                "=" => Some(hex(number)),
                "|" => Some(old.unwrap() | hex(number)),
                "&" => Some(old.unwrap() & !hex(number)),
                _ => None,
            };
            if let Some(field) = field(key) {
                match new(self.vmcs.read_raw(field).ok()) {
                    Some(value) => self.vmcs.set_raw(field, value).unwrap(),
                    None => self.vmcs.unset(field),
                }
                continue;
            }
            let known =
                key.starts_with("cap:") || key.starts_with("mem:") || SETTINGS.contains(&key);
            assert!(known, "key {key}");
            let old = self.others.remove(key);
            self.others.extend(new(old).map(|value| (key.to_owned(), value)));
        }
        self
    }

    /// Forgets every capability and both widths.
    pub fn without_caps(mut self) -> Self {
        self.others.retain(|key, _| !key.starts_with("cap:"));
        self.with("phys? linear? cpuid?")
    }

    fn capabilities(&self) -> Capabilities {
        let mut caps = Capabilities::unknown();
        for (key, &value) in &self.others {
            caps = match (key.as_str(), key.strip_prefix("cap:")) {
                (_, Some(msr)) => caps.with_msr(MsrAddr::new(hex(msr) as u32), value).unwrap(),
                ("phys", _) => caps.with_phys_width(PhysWidth::new(value as u8).unwrap()),
                ("linear", _) if value == 57 => caps.with_linear_width(LinearWidth::Bits57),
                ("linear", _) => caps.with_linear_width(LinearWidth::Bits48),
                _ => caps,
            };
        }
        caps
    }

    /// With `cpuid=1` the CPU has the optional features, and with `cpuid=0` it lacks them.
    fn profile(rich: bool) -> CpuProfile {
        use Feature as F;
        let optional = [F::SGX, F::RTM, F::LAM, F::CET_SS, F::CET_IBT, F::NX];
        let cpu = MemoryCpuid::new()
            .with(1, 0, Leaf { eax: 0x806c1, ..Leaf::default() })
            .and_then(|cpu| cpu.with(0xa, 0, Leaf { eax: 0x30_0404, edx: 3, ..Leaf::default() }))
            .and_then(|cpu| cpu.with(0x8000_0008, 0, Leaf { eax: 0x3028, ..Leaf::default() }))
            .and_then(|cpu| cpu.with_features(&[F::LONG_MODE]))
            .and_then(|cpu| cpu.with_features(if rich { &optional } else { &[] }));
        CpuProfile::read(&cpu.unwrap())
    }

    pub fn check(&self) -> Report {
        self.check_through(&self.vmcs)
    }

    pub fn check_through(&self, vmcs: &impl VmcsRead) -> Report {
        let caps = self.capabilities();
        let mut checker = Checker::new(&caps);
        for (key, &value) in &self.others {
            checker = match key.as_str() {
                "ia32e-host" => checker.with_ia32e_host(value != 0),
                "tracing" => checker.with_tracing(value != 0),
                "vmcs-address" => checker.with_vmcs_address(HostPhysAddr::new(value)),
                "cpuid" => checker.with_profile(Self::profile(value != 0)),
                "memory" => checker.with_memory(self),
                "reported-entry" => checker.with_failure(EntryFailure::MsrLoading { entry: value }),
                "smm" if value != 0 => checker.in_smm(),
                _ => checker,
            };
        }
        self.failure.map_or(checker, |failure| checker.with_failure(failure)).check(vmcs)
    }
}

/// The first MiB is there, and holds zeros where nothing was put.
impl MemoryRead<HostPhysAddr> for Machine {
    fn read_bytes(
        &self,
        at: HostPhysAddr,
        out: &mut [u8],
    ) -> Result<(), Unreachable<HostPhysAddr>> {
        if at.as_u64() >= 0x10_0000 {
            return Err(Unreachable::new(at, out.len()));
        }
        for (address, byte) in (at.as_u64()..).zip(out) {
            let word = self.others.get(&format!("mem:{:x}", address & !7)).unwrap_or(&0);
            *byte = word.to_le_bytes()[address as usize & 7];
        }
        Ok(())
    }
}

/// The ids of the violations, each with its condition after ` if `.
pub fn findings(report: &Report) -> Vec<String> {
    let violations = report.violations().map(|violation| match violation.condition() {
        Some(condition) => format!("{} if {condition}", violation.rule()),
        None => violation.rule().to_string(),
    });
    violations.collect()
}
