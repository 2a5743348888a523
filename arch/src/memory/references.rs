//! A reference to memory is memory too. Every method is passed on, since an implementation may have made
//! the provided ones single accesses.

use super::{MemoryRead, MemoryUpdate, MemoryWrite, Unreachable};
use crate::Address;

macro_rules! forward {
    ($trait:ident for $reference:ty { $(
        fn $method:ident($this:ty, $($argument:ident: $ty:ty),+) -> $result:ty;
    )* }) => {
        impl<A: Address, M: $trait<A> + ?Sized> $trait<A> for $reference {$(
            #[inline]
            fn $method(self: $this, $($argument: $ty),+) -> Result<$result, Unreachable<A>> {
                M::$method(self, $($argument),+)
            }
        )*}
    };
    (reads: $($reference:ty),+) => {$(
        forward!(MemoryRead for $reference {
            fn read_bytes(&Self, address: A, buffer: &mut [u8]) -> ();
            fn read_u32(&Self, address: A) -> u32;
            fn read_u64(&Self, address: A) -> u64;
        });
    )+};
}

forward!(reads: &M, &mut M);

forward!(MemoryWrite for &mut M {
    fn write_bytes(&mut Self, address: A, bytes: &[u8]) -> ();
    fn write_u32(&mut Self, address: A, value: u32) -> ();
    fn write_u64(&mut Self, address: A, value: u64) -> ();
});

forward!(MemoryUpdate for &mut M {
    fn compare_exchange_u32(&mut Self, address: A, old: u32, new: u32) -> bool;
    fn compare_exchange_u64(&mut Self, address: A, old: u64, new: u64) -> bool;
});
