//! This machine's capabilities, through Linux's MSR device.

use anyhow::Result;
use rootmode::vmx::Capabilities;

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
pub fn read(_: u32) -> Result<Capabilities> {
    anyhow::bail!(
        "reading this machine's MSRs needs Linux on x86-64: pass a VBox.log or a capability file"
    )
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub fn read(cpu: u32) -> Result<Capabilities> {
    linux::read(&linux::ThisCpu, format!("/dev/cpu/{cpu}/msr").as_ref())
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod linux {
    use std::fs::File;
    use std::io::ErrorKind;
    use std::os::unix::fs::FileExt;
    use std::path::Path;

    use anyhow::{Context, Result, anyhow};
    use rootmode::arch::cpuid::{Cpuid, Feature, Leaf};
    use rootmode::msr::{MsrAddr, MsrError, MsrRead};
    use rootmode::vmx::{Capabilities, CapabilityError};

    pub struct ThisCpu;

    impl Cpuid for ThisCpu {
        fn cpuid(&self, leaf: u32, subleaf: u32) -> Leaf {
            let result = std::arch::x86_64::__cpuid_count(leaf, subleaf);
            Leaf { eax: result.eax, ebx: result.ebx, ecx: result.ecx, edx: result.edx }
        }
    }

    /// A file in which the eight bytes at an MSR's address are its value.
    struct Device<'a>(&'a dyn Cpuid, File);

    impl Cpuid for Device<'_> {
        fn cpuid(&self, leaf: u32, subleaf: u32) -> Leaf {
            self.0.cpuid(leaf, subleaf)
        }
    }

    impl MsrRead for Device<'_> {
        fn read_msr_raw(&self, address: MsrAddr) -> Result<u64, MsrError> {
            let mut bytes = [0; 8];
            let read = self.1.read_exact_at(&mut bytes, address.as_u32().into());
            read.map(|()| u64::from_le_bytes(bytes)).map_err(|_| MsrError::Absent(address))
        }
    }

    pub fn read(cpu: &dyn Cpuid, device: &Path) -> Result<Capabilities> {
        if !cpu.has(Feature::VMX) {
            return Err(anyhow!(
                "{}; or pass another machine's VBox.log or capability file",
                CapabilityError::NoVmx
            ));
        }
        let name = device.display();
        let file = File::open(device).map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                anyhow!("there is no {name}: run `sudo modprobe msr`, or check --cpu")
            }
            ErrorKind::PermissionDenied => anyhow!("only root can read {name}: run this with sudo"),
            _ => anyhow!("cannot open {name}: {error}"),
        })?;
        let device = Device(cpu, file);
        Capabilities::read(&device, &device).with_context(|| format!("cannot read {name}"))
    }

    #[cfg(test)]
    mod tests {
        use rootmode::arch::cpuid::MemoryCpuid;

        use super::*;

        fn with_vmx() -> MemoryCpuid {
            MemoryCpuid::new().with_features(&[Feature::VMX]).unwrap()
        }

        #[test]
        fn an_msr_is_the_eight_bytes_at_its_address() {
            let device = tempfile::NamedTempFile::new().unwrap();
            device.as_file().write_all_at(&0x00da_0400_0000_0012u64.to_le_bytes(), 0x480).unwrap();
            device.as_file().set_len(0x500).unwrap();
            let caps = read(&with_vmx(), device.path()).unwrap();
            assert_eq!(caps.basic().unwrap().revision(), 0x12);
        }

        #[test]
        fn each_obstacle_is_named_with_its_cure() {
            let folder = tempfile::tempdir().unwrap();
            let device = folder.path().join("msr");
            let error = |cpu| format!("{:#}", read(&cpu, &device).unwrap_err());
            assert!(error(MemoryCpuid::new()).contains("this CPU has no VMX"));
            assert!(error(with_vmx()).contains("modprobe msr"));
            File::create(&device).unwrap();
            assert!(error(with_vmx()).contains("IA32_VMX_BASIC is not available"));
        }
    }
}
