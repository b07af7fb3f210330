//! One inference through `ort`'s table of C functions.
//!
//! `Session::run` of ort 2.0.0-rc.14 leaks a description of its output at every call. rc.15 does not,
//! and can replace this file once `ort-tract` accepts it.

use anyhow::{Context, Result, ensure};
use ort::{
    AsPointer,
    session::Session,
    sys::{ONNXTensorElementDataType as Element, OrtStatusPtr},
    value::TensorRef,
};
use std::{ffi::CString, ptr};

/// Something that the back end has handed over, and the function that gives it back.
struct Owned<T>(*mut T, unsafe extern "system" fn(*mut T));

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: nothing else has the pointer.
            unsafe { self.1(self.0) };
        }
    }
}

/// A session with one input and one output.
pub struct Call {
    session: Session,
    input: CString,
    output: CString,
}

impl Call {
    pub fn new(session: Session) -> Result<Self> {
        let input = session.inputs().first().context("it has no input")?;
        let output = session.outputs().first().context("it has no output")?;
        Ok(Self {
            input: CString::new(input.name())?,
            output: CString::new(output.name())?,
            session,
        })
    }

    pub fn run(&mut self, input: &TensorRef<f32>) -> Result<Vec<f32>> {
        let api = ort::api();
        let mut output = Owned(ptr::null_mut(), api.ReleaseValue);
        let mut layout = Owned(ptr::null_mut(), api.ReleaseTensorTypeAndShapeInfo);
        let mut element = Element::ONNX_TENSOR_ELEMENT_DATA_TYPE_UNDEFINED;
        let (mut count, mut data) = (0, ptr::null_mut());
        // SAFETY: each pointer is to a live value, or was set by a call that succeeded. The data
        // is read as the type and length that the back end states, before `output` is dropped.
        unsafe {
            let check = |status: OrtStatusPtr| ort::Error::result_from_status(status);
            check((api.Run)(
                self.session.ptr_mut(),
                ptr::null(),
                &self.input.as_ptr(),
                &input.ptr(),
                1,
                &self.output.as_ptr(),
                1,
                &mut output.0,
            ))?;
            ensure!(!output.0.is_null(), "the model gives no output");
            check((api.GetTensorTypeAndShape)(output.0, &mut layout.0))?;
            check((api.GetTensorElementType)(layout.0, &mut element))?;
            check((api.GetTensorShapeElementCount)(layout.0, &mut count))?;
            ensure!(
                element == Element::ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT && count > 0,
                "the model gives no floats"
            );
            check((api.GetTensorMutableData)(output.0, &mut data))?;
            Ok(std::slice::from_raw_parts(data.cast::<f32>(), count).to_vec())
        }
    }
}
