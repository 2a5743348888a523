//! [`Capabilities`] as data. Its documentation shows the form.

use core::fmt;

use rootmode_arch::{LinearWidth, PhysWidth};
use rootmode_msr_defs::MsrAddr;
use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Unexpected, Visitor};
use serde::ser::{SerializeMap, SerializeStruct};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Hex, Text};
use crate::Capabilities;

const MSRS: &str = "msrs";
const PHYS_WIDTH: &str = "phys_width";
const LINEAR_WIDTH: &str = "linear_width";
const KEYS: &[&str] = &[MSRS, PHYS_WIDTH, LINEAR_WIDTH];

impl Serialize for Capabilities {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut out = serializer.serialize_struct("Capabilities", KEYS.len())?;
        out.serialize_field(MSRS, &Msrs(self.clone()))?;
        out.serialize_field(PHYS_WIDTH, &self.phys_width().map(PhysWidth::bits))?;
        out.serialize_field(LINEAR_WIDTH, &self.linear_width().map(LinearWidth::bits))?;
        out.end()
    }
}

impl<'de> Deserialize<'de> for Capabilities {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_struct("Capabilities", KEYS, Whole)
    }
}

struct Whole;

impl<'de> Visitor<'de> for Whole {
    type Value = Capabilities;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("VMX capabilities: `msrs`, `phys_width` and `linear_width`")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Capabilities, A::Error> {
        let (mut msrs, mut phys, mut linear) = (None, None, None);
        let key = || {
            Parsed("`msrs`, `phys_width` or `linear_width`", |text: &str| {
                KEYS.iter().copied().find(|key| *key == text)
            })
        };
        while let Some(key) = map.next_key_seed(Identifier(key()))? {
            let repeated = match key {
                MSRS => msrs.replace(map.next_value()?).is_some(),
                PHYS_WIDTH => phys.replace(map.next_value()?).is_some(),
                _ => linear.replace(map.next_value()?).is_some(),
            };
            if repeated {
                return Err(Error::duplicate_field(key));
            }
        }
        assemble(msrs.ok_or_else(|| Error::missing_field(MSRS))?, phys.flatten(), linear.flatten())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Capabilities, A::Error> {
        let short = |length| move || Error::invalid_length(length, &Self);
        let msrs = parts.next_element()?.ok_or_else(short(0))?;
        let phys = parts.next_element()?.ok_or_else(short(1))?;
        assemble(msrs, phys, parts.next_element()?.ok_or_else(short(2))?)
    }
}

fn assemble<E: Error>(
    Msrs(mut caps): Msrs,
    phys: Option<u8>,
    linear: Option<u8>,
) -> Result<Capabilities, E> {
    let wrong = |bits: u8, range: &str| E::invalid_value(Unexpected::Unsigned(bits.into()), &range);
    if let Some(bits) = phys {
        let width = PhysWidth::new(bits).ok_or_else(|| wrong(bits, "a width from 32 to 52"))?;
        caps = caps.with_phys_width(width);
    }
    if let Some(bits) = linear {
        let width = LinearWidth::new(bits).ok_or_else(|| wrong(bits, "a width of 48 or 57"))?;
        caps = caps.with_linear_width(width);
    }
    Ok(caps)
}

/// The MSRs alone.
struct Msrs(Capabilities);

impl Serialize for Msrs {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut known =
            Capabilities::addresses().filter_map(|msr| Some((msr, self.0.msr_raw(msr)?)));
        let mut map = serializer.serialize_map(Some(known.clone().count()))?;
        known.try_for_each(|(msr, value)| map.serialize_entry(&Text(msr), &Hex(value)))?;
        map.end()
    }
}

impl<'de> Deserialize<'de> for Msrs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Capabilities::unknown()))
    }
}

impl<'de> Visitor<'de> for Msrs {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map of VMX capability MSRs")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self, A::Error> {
        let Self(mut caps) = self;
        while let Some(msr) = map.next_key_seed(Parsed("the name of a VMX capability MSR", msr))? {
            if caps.msr_raw(msr).is_some() {
                return Err(Error::custom(format_args!("{msr} was given before")));
            }
            let value =
                map.next_value_seed(Parsed("64 bits as a string, such as \"0x1f\"", hex))?;
            caps = caps.with_msr(msr, value).map_err(Error::custom)?;
        }
        Ok(Self(caps))
    }
}

fn msr(text: &str) -> Option<MsrAddr> {
    Capabilities::addresses().find(|msr| msr.name().is_some_and(|name| name.as_str() == text))
}

fn hex(text: &str) -> Option<u64> {
    let digits = text.strip_prefix("0x").filter(|digits| !digits.starts_with('+'))?;
    u64::from_str_radix(digits, 16).ok()
}

/// Reads a string: what is expected of it, and the function that understands it.
struct Parsed<F>(&'static str, F);

impl<'de, T, F: FnOnce(&str) -> Option<T>> DeserializeSeed<'de> for Parsed<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<T, F: FnOnce(&str) -> Option<T>> Visitor<'_> for Parsed<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        self.1(text).ok_or_else(|| E::invalid_value(Unexpected::Str(text), &self.0))
    }
}

/// Reads a structure's key, which some formats write without quotes.
struct Identifier<V>(V);

impl<'de, V: Visitor<'de>> DeserializeSeed<'de> for Identifier<V> {
    type Value = V::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<V::Value, D::Error> {
        deserializer.deserialize_identifier(self.0)
    }
}
