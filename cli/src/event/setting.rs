//! The register values that count an event, whatever its family.

use std::fmt::Display;

use rootmode::msr::{FixedCtrCtrl, ia32};
use rootmode::pmu::legacy::{netburst, pentium, uncore};
use rootmode::pmu::{CounterSet, Event};
use serde_json::{Value, json};

use crate::output::hex;

/// A value for a register.
pub struct Register {
    name: &'static str,
    /// Its key in JSON.
    key: &'static str,
    pub value: u64,
    decoded: String,
}

impl Register {
    fn new(
        name: &'static str,
        key: &'static str,
        value: impl rootmode::arch::value::Value + Display,
    ) -> Self {
        Self { name, key, value: value.to_raw(), decoded: value.to_string() }
    }
}

/// A second MSR, and the others that would do, each with the event-select value that goes with it.
pub struct Extra {
    pub address: u32,
    pub value: u64,
    alternatives: Vec<(u32, u64)>,
}

/// How to program an event.
#[derive(Default)]
pub struct Setting {
    /// `None` if only a fixed counter has the event.
    pub select: Option<Register>,
    pub counters: CounterSet,
    pub extra: Option<Extra>,
    others: Vec<Register>,
    /// NetBurst's ESCRs that have the event, each with the counters that it feeds.
    escrs: Vec<(u32, CounterSet)>,
    precise_counters: CounterSet,
    precise: bool,
    alone: bool,
}

fn names(counters: CounterSet) -> Value {
    counters.iter().map(|counter| counter.to_string()).collect()
}

impl Setting {
    pub fn json(&self, name: &str, description: Option<&str>) -> Value {
        let extra = self.extra.as_ref().map(|extra| {
            let others = extra.alternatives.iter().map(|(msr, select)| json!({ "address": hex(*msr), "evtsel": hex(*select) }));
            json!({ "address": hex(extra.address), "value": hex(extra.value), "alternatives": others.collect::<Value>() })
        });
        let mut item = json!({
            "name": name,
            "evtsel": self.select.as_ref().map(|register| hex(register.value)),
            "counters": names(self.counters),
            "extra_msr": extra,
            "pebs_counters": names(self.precise_counters),
            "precise": self.precise,
            "alone": self.alone,
            "description": description,
        });
        self.others.iter().for_each(|register| item[register.key] = hex(register.value).into());
        if !self.escrs.is_empty() {
            let escrs = self
                .escrs
                .iter()
                .map(|(msr, fed)| json!({ "address": hex(*msr), "counters": names(*fed) }));
            item["escrs"] = escrs.collect();
        }
        item
    }

    /// Labels and their texts.
    pub fn lines(&self) -> Vec<(String, String)> {
        let registers = self.select.iter().chain(&self.others);
        let mut lines: Vec<_> =
            registers.map(|r| (r.name.into(), format!("{:#x}  {}", r.value, r.decoded))).collect();
        if let Some(extra) = &self.extra {
            lines.push((format!("MSR {:#x}", extra.address), hex(extra.value)));
            let others = extra.alternatives.iter();
            lines.extend(others.map(|(msr, select)| {
                (format!("or MSR {msr:#x}"), format!("with the event select {select:#x}"))
            }));
        }
        lines.extend(
            self.escrs.iter().map(|(msr, fed)| (format!("ESCR {msr:#x}"), format!("feeds {fed}"))),
        );
        lines.push(("counters".into(), self.counters.to_string()));
        if !self.precise_counters.is_empty() {
            let need = if self.precise { "needed" } else { "possible" };
            lines.push(("PEBS".into(), format!("{need}, on {}", self.precise_counters)));
        }
        lines.extend(
            self.alone.then(|| {
                ("alone".into(), "the other general-purpose counters must be idle".into())
            }),
        );
        lines
    }
}

/// An event of any family.
pub trait Describe {
    fn describe(&self) -> Setting;
}

impl Describe for Event {
    fn describe(&self) -> Setting {
        let select = self.select();
        let fixed = (self.counters() & CounterSet::FIXED).iter().next().and_then(|counter| {
            FixedCtrCtrl::empty().with_counter(counter.index().into(), self.fixed_control())
        });
        let alternatives =
            self.extra_choices().skip(1).map(|(msr, select)| (msr.as_u32(), select.bits()));
        // An event without a constraint has every bit of the global registers, and not all have MSRs.
        let general = CounterSet::general(!(!0 << ia32::PMC.len())) | CounterSet::FIXED;
        Setting {
            select: (!self.is_fixed_only())
                .then(|| Register::new("IA32_PERFEVTSELx", "evtsel", select)),
            counters: self.counters() & general,
            extra: self.extra().map(|extra| Extra {
                address: extra.msr().as_u32(),
                value: extra.value(),
                alternatives: alternatives.collect(),
            }),
            others: fixed
                .map(|bits| Register::new("IA32_FIXED_CTR_CTRL", "fixed_ctr_ctrl", bits))
                .into_iter()
                .collect(),
            precise_counters: self.precise_counters() & general,
            precise: self.is_precise(),
            alone: self.is_alone(),
            ..Setting::default()
        }
    }
}

impl Describe for pentium::Event {
    fn describe(&self) -> Setting {
        let select = Some(Register::new("its half of CESR", "evtsel", self.control()));
        Setting { select, counters: self.counters(), ..Setting::default() }
    }
}

impl Describe for uncore::Event {
    fn describe(&self) -> Setting {
        let select =
            self.select().map(|select| Register::new("UNCORE_PERFEVTSELx", "evtsel", select));
        Setting { select, counters: self.counters(), ..Setting::default() }
    }
}

impl Describe for netburst::Event {
    fn describe(&self) -> Setting {
        let (unit, replay) = (self.unit(), self.replay());
        let tagging = replay.map(|replay| Register {
            decoded: "replay tagging".into(),
            ..Register::new("MSR_PEBS_ENABLE", "pebs_enable", replay.pebs_enable())
        });
        Setting {
            select: Some(Register::new("ESCR", "evtsel", self.escr())),
            counters: self.counters(),
            extra: replay.map(|replay| Extra {
                address: netburst::Replay::MATRIX_VERT.as_u32(),
                value: replay.matrix_vert(),
                alternatives: Vec::new(),
            }),
            others: [Register::new("CCCR", "cccr", self.cccr())]
                .into_iter()
                .chain(tagging)
                .collect(),
            escrs: self
                .sides()
                .map(|side| (unit.escr(side).address().as_u32(), unit.counters(side)))
                .collect(),
            precise_counters: self.precise_counters(),
            precise: self.is_precise(),
            alone: false,
        }
    }
}
