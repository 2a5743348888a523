//! The guest's TSC, and exits that depend on time
//! (SDM: "Time-Stamp Counter Offset and Multiplier", "VMX-Preemption Timer").

use rootmode_msr_defs::ia32;
use rootmode_vmcs_fields::{
    ControlSet, ExitControls, PinBased, Primary, Secondary, TscMultiplier, VmcsRead, VmcsWrite,
    control, guest,
};

use super::LoadedVcpu;
use crate::Error;

/// Time and stepping.
impl<V: VmcsWrite> LoadedVcpu<'_, V> {
    /// Makes the guest's TSC read `guest` when the host's reads `host`, and run at `rate` from there.
    ///
    /// Any rate but [`TscMultiplier::ONE`] needs TSC scaling.
    pub fn set_tsc(&mut self, host: u64, guest: u64, rate: TscMultiplier) -> Result<(), Error> {
        if rate != TscMultiplier::ONE || self.controls().contains(Secondary::USE_TSC_SCALING) {
            self.enable(Secondary::USE_TSC_SCALING)?;
            self.write(control::TSC_MULTIPLIER, rate)?;
        }
        self.enable(Primary::USE_TSC_OFFSETTING)?;
        Ok(self.write(control::TSC_OFFSET, guest.wrapping_sub(rate.scale(host)) as i64)?)
    }

    /// What the guest's TSC reads when the host's reads `host`: the answer to an intercepted RDTSC.
    pub fn tsc(&self, host: u64) -> Result<u64, Error> {
        if !self.controls().contains(Primary::USE_TSC_OFFSETTING) {
            return Ok(host);
        }
        let scaled = match self.controls().contains(Secondary::USE_TSC_SCALING) {
            true => self.read(control::TSC_MULTIPLIER)?.scale(host),
            false => host,
        };
        Ok(scaled.wrapping_add_signed(self.read(control::TSC_OFFSET)?))
    }

    /// Has the guest exit once it has run for `ticks` of the host's TSC.
    ///
    /// The time is rounded up to the timer's unit and capped at 2³² − 1 units. Other exits pause the
    /// timer if the CPU can save it; if not, each entry starts it afresh.
    pub fn start_preemption_timer(&mut self, ticks: u64) -> Result<(), Error> {
        let units = ticks.div_ceil(1 << self.timer_shift()?);
        if !self.controls().contains(PinBased::ACTIVATE_PREEMPTION_TIMER) {
            let mut controls = ControlSet::from(PinBased::ACTIVATE_PREEMPTION_TIMER);
            if self.caps.supports(ExitControls::SAVE_PREEMPTION_TIMER).is_yes() {
                controls |= ExitControls::SAVE_PREEMPTION_TIMER;
            }
            self.enable(controls)?;
        }
        Ok(self.write(guest::PREEMPTION_TIMER, units.try_into().unwrap_or(u32::MAX))?)
    }

    /// Turns the preemption timer off.
    pub fn stop_preemption_timer(&mut self) -> Result<(), Error> {
        self.disable(
            PinBased::ACTIVATE_PREEMPTION_TIMER.to_set() | ExitControls::SAVE_PREEMPTION_TIMER,
        )
    }

    /// The TSC ticks that the preemption timer has left, if it is on.
    pub fn preemption_timer(&self) -> Result<Option<u64>, Error> {
        if !self.controls().contains(PinBased::ACTIVATE_PREEMPTION_TIMER) {
            return Ok(None);
        }
        Ok(Some(u64::from(self.read(guest::PREEMPTION_TIMER)?) << self.timer_shift()?))
    }

    fn timer_shift(&self) -> Result<u8, Error> {
        let misc = self.caps.misc().ok_or(Error::UnknownCapability(ia32::VMX_MISC.address()))?;
        Ok(misc.preemption_timer_shift())
    }

    /// Has the guest exit when ring 0 spins on PAUSE for more than `window` TSC ticks, with at most
    /// `gap` ticks between one PAUSE and the next.
    pub fn intercept_pause_loops(&mut self, gap: u32, window: u32) -> Result<(), Error> {
        self.enable(Secondary::PAUSE_LOOP_EXITING)?;
        self.write(control::PLE_GAP, gap)?;
        Ok(self.write(control::PLE_WINDOW, window)?)
    }

    /// Turns the monitor trap flag on or off. While it is on, each instruction ends in
    /// [`Exit::MonitorTrap`](crate::Exit::MonitorTrap); so does each one that you skip.
    pub fn set_monitor_trap(&mut self, on: bool) -> Result<(), Error> {
        if on {
            self.enable(Primary::MONITOR_TRAP_FLAG)
        } else {
            self.disable(Primary::MONITOR_TRAP_FLAG)
        }
    }
}
